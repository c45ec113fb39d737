"""Self-calibration from ordinary raw pulses. docs/method.md explains each step."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from estimator.analysis import Analyzer
from estimator.calibration import Calibration
from estimator.cross_talk import fit_cross_talk
from estimator.decay import fit_decay
from estimator.diagnosis import Diagnosis
from estimator.drive_fit import fit_drive_chain
from estimator.equations import distorted_stretches
from estimator.forward_scale import fit_forward_scale
from estimator.health import channel_warnings
from estimator.inspection import inspect_pulse, rf_edges, timing_slack
from estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Cavity, ComplexArray
from estimator.open_loop import regulated_pickup, window_mean
from estimator.port import fit_port
from estimator.readings import Readings
from estimator.screening import screened
from estimator.skew import deskewed, fit_taps

__all__ = ["CALIBRATION_PULSES", "CalibrationError", "calibrate"]

CALIBRATION_PULSES = 64
_MIN_DECAY_SAMPLES = 12
_POOR_RESIDUAL, _HOPELESS_RESIDUAL = 0.04, 0.2
_HOPELESS_SCALE = 0.1
_UNSTEADY_RAD = math.radians(0.5)

Pulses = Sequence[ComplexArray]


class CalibrationError(ValueError):
    """These pulses cannot give a calibration; the message says why."""


def _refuse_if_most_failed(kept: int, reasons: Sequence[str]) -> None:
    if kept < len(reasons):
        raise CalibrationError(Counter(reasons).most_common(1)[0][0])


def _suitable(cavity: Cavity, pulses: Pulses) -> list[ComplexArray]:
    """The whole, sound pulses, cut to one shape."""
    on, _, off, _, _, end, block = cavity.windows
    kept, reasons = [], []
    for pulse in pulses:
        usable = screened(cavity, pulse)
        if isinstance(usable, Diagnosis):
            reasons.append("; ".join(inspect_pulse(cavity, pulse)))
        elif usable.shape[1] < off + _MIN_DECAY_SAMPLES:
            reasons.append(f"the record needs {_MIN_DECAY_SAMPLES} samples of decay after rf_off")
        elif abs(rf_edges(cavity, usable[FORWARD])[1] - off) > timing_slack(cavity):
            reasons.append("; ".join(inspect_pulse(cavity, usable)))
        else:
            kept.append(usable)
    _refuse_if_most_failed(len(kept), reasons)
    residuals = [fit_port(pulse, on, end, block)[2] for pulse in kept]
    bar = max(0.002, 3 * float(np.median(residuals)))
    kept = [pulse for pulse, residual in zip(kept, residuals, strict=True) if not residual > bar]
    channels, samples = np.min([pulse.shape for pulse in kept], axis=0)
    return [np.ascontiguousarray(pulse[:channels, :samples]) for pulse in kept]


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
    on, _, off, _, _, end, block = windows
    taps = fit_taps(raw, windows)
    pulses = [deskewed(pulse, taps) for pulse in raw]
    fits = np.array([fit_port(pulse, on, end, block) for pulse in pulses])
    a, b = map(complex, fits[:, :2].mean(axis=0))
    whole = np.array(pulses)[:, :, on:end]
    missed = whole[:, PICKUP] - fits[:, :1] * whole[:, FORWARD] - fits[:, 1:2] * whole[:, REFLECTED]
    residual = float(np.linalg.norm(missed) / np.linalg.norm(whole[:, PICKUP]))
    if not (residual < _HOPELESS_RESIDUAL and a and b):
        raise CalibrationError(f"forward and reflected miss the pickup by {residual:.0%}")

    ended = round(np.median([rf_edges(cavity, pulse[FORWARD])[1] for pulse in pulses]))
    if ended + _MIN_DECAY_SAMPLES // 2 > pulses[0].shape[1]:
        raise CalibrationError("the record ends before the field has decayed freely")
    configured = cavity.half_bandwidth_hz * cavity.radians_per_hz
    leak, free = fit_cross_talk(pulses, ended, configured)
    # The field takes forward with the weight 1 / kappa, which is near enough for the decay fit.
    rough = a * cavity.kappa
    forwards = [rough * (pulse[FORWARD] - leak * pulse[REFLECTED]) for pulse in pulses]
    bandwidth = _bandwidth(cavity, pulses, forwards, ended, 0.5)
    fields = [pulse[PICKUP] for pulse in pulses]
    distorted = distorted_stretches(np.sqrt(np.mean(np.abs(missed) ** 2, axis=0)), on)
    seen = windows._replace(off=ended)
    factor, lead, error = fit_forward_scale(fields, forwards, seen, bandwidth, distorted)
    if not error < _HOPELESS_SCALE:
        raise CalibrationError("no step of forward, free of beam, is clear enough to scale it by")
    forwards = [factor * forward for forward in forwards]
    bandwidth = _bandwidth(cavity, pulses, forwards, ended, lead)

    chain = open_loop = None
    if len(pulses[0]) > DRIVE:
        pairs = [(pulse[DRIVE], forward) for pulse, forward in zip(pulses, forwards, strict=True)]
        chain = dataclasses.replace(fit_drive_chain(pairs, windows), misfit=0.1)
    if cavity.open_loop_s is not None:
        open_loop = window_mean(cavity, np.mean(forwards, axis=0), cavity.open_loop_s)

    # What looks like a long tail of the amplifier is a fault of a channel.
    free = min(free, ended + max(24, 3 * block))
    warnings = channel_warnings(pulses, (a, b), slice(free, max(free + 4, (2 * off + end) // 3)))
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
        setpoint=regulated_pickup(cavity, fields, forwards) or None,
        levels=tuple(map(float, np.sqrt(np.mean(np.abs(whole) ** 2, axis=(0, 2))))),
        port_misfit=float(np.median(fits[:, 2].real)),
        monitor_scatter=float(np.std(np.log(fits[:, 0] * b / (fits[:, 1] * a))) / math.sqrt(2)),
        balance_misfit=1.0,
        residual=residual,
        pulses=len(pulses),
        warnings=tuple(warnings),
    )


def _zeroed(cavity: Cavity, model: Calibration, pulses: Pulses) -> Calibration:
    """With what the analysis reads from these pulses as the healthy state."""
    analyzer = Analyzer(cavity, model)
    results = [analyzer.read(pulse) for pulse in pulses]
    read = [result for result in results if isinstance(result, Readings)]
    _refuse_if_most_failed(
        len(read), [each.reason or each.remark for each in results if isinstance(each, Diagnosis)]
    )
    drifts = np.nan_to_num([readings.drifts() for readings in read])
    forward, receiver = map(complex, drifts.mean(axis=0))
    warnings = list(model.warnings)
    if len(read) > 1 and (spread := float(drifts.imag.std(axis=0).max())) > _UNSTEADY_RAD:
        warnings.append(f"phases moved by {math.degrees(spread):.1f} deg rms while calibrating")
    ratio = model.half_bandwidth_hz / cavity.half_bandwidth_hz
    if abs(math.log(ratio)) > 0.1:
        warnings.append(f"the half-bandwidth is {ratio:.2f} times the configured one")
    chain = model.drive
    if chain is not None:
        misfit, jitter = np.median([(r.chain.misfit, r.chain.jitter) for r in read], axis=0)
        chain = dataclasses.replace(chain, misfit=float(misfit), jitter=float(jitter))
    return dataclasses.replace(
        model,
        drive=chain,
        forward_zero=forward,
        receiver_zero=receiver,
        balance_misfit=float(np.median([readings.beam.misfit for readings in read])),
        warnings=tuple(warnings),
    )


def calibrate(cavity: Cavity, pulses: Pulses) -> Calibration:
    """Calibrate from one or more pulses of a healthy station; their state is each drift's zero.

    A minority of spoiled or shortened pulses is left out.
    """
    if not len(pulses):
        raise CalibrationError("there are no pulses")
    usable = _suitable(cavity, pulses)
    # What most pulses agree on is a mistake in the set-up, and no calibration can mend it.
    sample = usable[:: max(1, len(usable) // 5)]
    findings = Counter(finding for pulse in sample for finding in inspect_pulse(cavity, pulse))
    for finding, count in findings.items():
        if 2 * count > len(sample) and "rf_on" not in finding:
            raise CalibrationError(finding)
    return _zeroed(cavity, _model(cavity, usable), usable)
