"""Self-calibration from ordinary raw pulses. docs/method.md explains each step."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator.calibration.amplifier import fit_drive_chain
from llrfdiag.estimator.calibration.cross_talk import fit_cross_talk
from llrfdiag.estimator.calibration.design_matrix import distorted_stretches
from llrfdiag.estimator.calibration.forward_scale import fit_forward_scale
from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.calibration.selection import (
    MIN_DECAY_SAMPLES,
    CalibrationError,
    agreeing,
    refuse_if_most_failed,
    suitable,
)
from llrfdiag.estimator.calibration.skew import deskewed, fit_taps
from llrfdiag.estimator.calibration.warnings import channel_warnings
from llrfdiag.estimator.faults.readings import Readings
from llrfdiag.estimator.fits.coupler import first_sample, fit_port
from llrfdiag.estimator.fits.decay import fit_decay
from llrfdiag.estimator.fits.open_loop import regulated_pickup, window_mean
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Cavity, ComplexArray
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.screening.mixed import usual_echo
from llrfdiag.estimator.screening.setup import rf_edges

__all__ = ["CALIBRATION_PULSES", "CalibrationError", "calibrate"]

CALIBRATION_PULSES = 64
_POOR_RESIDUAL, _HOPELESS_RESIDUAL = 0.04, 0.2
_POOR_SCALE, _HOPELESS_SCALE = 0.015, 0.1
_STRAY_LOAD = 0.02

Pulses = Sequence[ComplexArray]


def _bandwidth(cavity: Cavity, pulses: Pulses, forwards: Pulses, off: int, lead: float) -> float:
    """The half-bandwidth in radians a sample, from the decays."""
    configured = cavity.half_bandwidth_hz * cavity.radians_per_hz
    losses = np.array(
        [
            fit_decay(pulse[PICKUP], forward, off, configured, lead, 0.0)[0]
            for pulse, forward in zip(pulses, forwards, strict=True)
        ]
    )
    losses = losses[np.isfinite(losses)]
    loss = float(np.median(losses)) if losses.size else math.nan
    if not 0.5 < loss / configured < 2:
        raise CalibrationError(
            f"the decay gives a half-bandwidth of {loss / cavity.radians_per_hz:.4g} Hz against "
            f"{cavity.half_bandwidth_hz:.4g} Hz configured: check it, the sample period, "
            "rf_off and the cavity"
        )
    return float(np.mean(losses[np.abs(losses / loss - 1) < 0.05] if len(losses) > 2 else loss))


def _model(cavity: Cavity, raw: Pulses) -> Calibration:
    """The map from raw channels onto the model."""
    windows = cavity.windows
    _, flattop, off, _, _, end, block = windows
    on = int(np.median([first_sample(pulse, windows.on, flattop) for pulse in raw]))
    taps = fit_taps(raw, windows._replace(on=on))
    pulses = [deskewed(pulse, taps) for pulse in raw]
    fits = np.array([fit_port(pulse, on, end, block) for pulse in pulses])
    a, b = map(complex, fits[:, :2].mean(axis=0))
    whole = np.array(pulses)[:, :, on:end]
    missed = whole[:, PICKUP] - fits[:, :1] * whole[:, FORWARD] - fits[:, 1:2] * whole[:, REFLECTED]
    residual = float(np.linalg.norm(missed) / np.linalg.norm(whole[:, PICKUP]))
    if not (residual < _HOPELESS_RESIDUAL and a and b):
        raise CalibrationError(f"forward and reflected miss the pickup by {residual:.0%}")

    ended = round(np.median([rf_edges(cavity, pulse[FORWARD])[1] for pulse in pulses]))
    if ended + MIN_DECAY_SAMPLES // 2 > pulses[0].shape[1]:
        raise CalibrationError("the record ends before the field has decayed freely")
    configured = cavity.half_bandwidth_hz * cavity.radians_per_hz
    leak, free = fit_cross_talk(pulses, ended, configured)
    # The field takes forward with the weight 1 / kappa, which is near enough for the decay fit.
    rough = a * cavity.kappa
    forwards = [rough * (pulse[FORWARD] - leak * pulse[REFLECTED]) for pulse in pulses]
    bandwidth = _bandwidth(cavity, pulses, forwards, ended, 0.5)
    # The receiver's wander between the pulses is no part of forward's scale.
    ports = (a * whole[:, FORWARD] + b * whole[:, REFLECTED]).conj()
    wander = np.sum(whole[:, PICKUP] * ports, axis=1) / np.sum(np.abs(ports) ** 2, axis=1)
    fields = [p[PICKUP] * wander.mean() / own for p, own in zip(pulses, wander, strict=True)]
    distorted = distorted_stretches(np.sqrt(np.mean(np.abs(missed) ** 2, axis=0)), on)
    # The field that builds up from nothing says the most, so begin just before it may.
    seen = windows._replace(on=on if on > windows.on else on - 3, off=ended)
    factor, lead, error = fit_forward_scale(fields, forwards, seen, bandwidth, distorted)
    if not error < _HOPELESS_SCALE:
        raise CalibrationError("no step of forward, free of beam, is clear enough to scale it by")
    forwards = [factor * forward for forward in forwards]
    bandwidth = _bandwidth(cavity, pulses, forwards, ended, lead)

    chain = open_loop = None
    if len(pulses[0]) > DRIVE:
        if not all(pulse[DRIVE, flattop:off].any() for pulse in pulses):
            raise CalibrationError("drive is zero throughout the flattop")
        pairs = [(pulse[DRIVE], forward) for pulse, forward in zip(pulses, forwards, strict=True)]
        chain = dataclasses.replace(fit_drive_chain(pairs, windows, on), misfit=0.1)
    if cavity.open_loop_s is not None:
        open_loop = window_mean(cavity, np.mean(forwards, axis=0), cavity.open_loop_s)

    # What looks like a long tail of the amplifier is a fault of a channel.
    free = min(free, ended + max(24, 3 * block))
    warnings = channel_warnings(pulses, (a, b), slice(free, max(free + 4, (2 * off + end) // 3)))
    if error > _POOR_SCALE:
        doubt_hz = error * cavity.half_bandwidth_hz
        warnings.append(f"the pulses are few or noisy: detuning may be off by {doubt_hz:.3g} Hz")
    if residual > _POOR_RESIDUAL:
        warnings.append(f"forward and reflected miss the pickup by {residual:.1%}")
    return Calibration(
        half_bandwidth_hz=bandwidth / cavity.radians_per_hz,
        field_mix=(a, b),
        forward_mix=(rough * factor, -rough * factor * leak),
        lead_samples=lead,
        pickup_taps=taps,
        drive=chain,
        open_loop_forward=open_loop or None,
        setpoint=regulated_pickup(cavity, [pulse[PICKUP] for pulse in pulses], forwards) or None,
        levels=tuple(map(float, np.sqrt(np.mean(np.abs(whole) ** 2, axis=(0, 2))))),
        port_misfit=float(np.median(fits[:, 2].real)),
        monitor_scatter=float(np.std(np.log(fits[:, 0] * b / (fits[:, 1] * a))) / math.sqrt(2)),
        balance_misfit=1.0,
        residual=residual,
        pulses=len(pulses),
        warnings=tuple(warnings),
    )


def _read(cavity: Cavity, model: Calibration, pulses: Pulses) -> dict[int, Readings]:
    analyzer = Analyzer(cavity, model, learning=True)
    results = [analyzer.read(pulse) for pulse in pulses]
    read = {k: result for k, result in enumerate(results) if isinstance(result, Readings)}
    refuse_if_most_failed(
        len(read), [each.reason or each.remark for each in results if isinstance(each, Diagnosis)]
    )
    return read


def _zeroed(cavity: Cavity, model: Calibration, read: Sequence[Readings]) -> Calibration:
    """With what the analysis reads from these pulses as the healthy state."""
    drifts = np.nan_to_num([readings.drifts() for readings in read])
    steady = agreeing(drifts[:, 0], "forward against its command")
    forward, receiver = map(complex, drifts[steady].mean(axis=0))
    stray = float(np.median([readings.beam.misfit for readings in read]))
    if stray > _STRAY_LOAD:
        raise CalibrationError(
            "the cavity carries a load that timing_s does not explain: check beam_on and beam_off"
        )
    warnings = model.warnings
    ratio = model.half_bandwidth_hz / cavity.half_bandwidth_hz
    if abs(math.log(ratio)) > 0.1:
        warnings += (f"the half-bandwidth is {ratio:.2f} times the configured one",)
    chain = model.drive
    if chain is not None:
        misfit = float(np.median([readings.chain.misfit for readings in read]))
        echo = usual_echo([readings.kinship.echo for readings in read])
        chain = dataclasses.replace(chain, misfit=misfit, echo=echo)
    return dataclasses.replace(
        model,
        drive=chain,
        forward_zero=forward,
        receiver_zero=receiver,
        balance_misfit=stray,
        decay_mismatch=float(np.median(np.nan_to_num([r.kinship.mismatch for r in read]))),
        warnings=warnings,
    )


def calibrate(cavity: Cavity, pulses: Pulses) -> Calibration:
    """Calibrate from one or more pulses of a healthy station; their state is each drift's zero.

    A few spoiled, shortened or odd pulses are left out.
    """
    usable = suitable(cavity, pulses)
    model = _model(cavity, usable)
    read = _read(cavity, model, usable)
    # Beam outside its gate shows only against a model, and has by then bent that model.
    loads = {k: readings.beam.misfit for k, readings in read.items()}
    bar = min(loads.values()) + _STRAY_LOAD / 2
    if max(loads.values()) > bar:
        usable = [usable[k] for k, load in loads.items() if load <= bar]
        model = _model(cavity, usable)
        read = _read(cavity, model, usable)
    return _zeroed(cavity, model, list(read.values()))
