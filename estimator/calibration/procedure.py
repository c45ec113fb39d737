"""Self-calibration from ordinary raw pulses. docs/method.md explains each step."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.amplifier import fit_amplifier
from llrfdiag.estimator.calibration.cross_talk import fit_cross_talk
from llrfdiag.estimator.calibration.forward_scale import fit_forward_scale
from llrfdiag.estimator.calibration.noise import learn_coupler, learn_pulses
from llrfdiag.estimator.calibration.open_loop import loop_acts, regulated_pickup
from llrfdiag.estimator.calibration.receivers import fit_receivers, with_offsets
from llrfdiag.estimator.calibration.record import Calibration, NoiseModel
from llrfdiag.estimator.calibration.selection import (
    CalibrationError,
    Chosen,
    choose_pulses,
    refuse_if_most_failed,
)
from llrfdiag.estimator.calibration.warnings import find_warnings
from llrfdiag.estimator.fits.decay import fit_decay
from llrfdiag.estimator.fits.open_loop import window_mean
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, Cavity, ComplexArray
from llrfdiag.estimator.pipeline import Analyzer
from llrfdiag.estimator.report import Readings
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.screening.setup import describe_miss, timing_slack
from llrfdiag.estimator.waves import Channels, Receivers, Span, Waves, find_span, unmix

__all__ = ["CALIBRATION_PULSES", "CalibrationError", "calibrate"]

CALIBRATION_PULSES = 64


class _Work:
    """A calibration in the making, with its pulses as it now corrects and unmixes them."""

    def __init__(self, configured: Cavity, chosen: Chosen) -> None:
        self.configured, self.pulses, self.rf_end = configured, chosen.pulses, chosen.rf_end
        hz = chosen.bandwidth / configured.radians_per_hz
        windows = replace(configured, half_bandwidth_hz=hz).windows
        receivers, (a, b), covariance, self.offset_known = fit_receivers(
            chosen.pulses, windows, chosen.first
        )
        # The first sample of the free decay.
        self.free = self.rf_end
        if not (a and b and math.isfinite(abs(a) + abs(b))):
            raise CalibrationError("the pulses have no transient that tells forward from reflected")
        self.calibration = Calibration(
            half_bandwidth_hz=hz,
            field_mix=(a, b),
            # The field takes forward with the weight 1 / kappa, which is near enough to start.
            forward_mix=(a * configured.kappa, 0j),
            receivers=receivers,
            lead_samples=0.5,
            levels=tuple(
                np.sqrt(
                    np.mean(np.abs(self.pulses[..., windows.on : windows.end]) ** 2, axis=(0, 2))
                ).tolist()
            ),
            noise=NoiseModel(coupler_covariance=tuple(covariance.ravel().tolist())),
            pulses=len(self.pulses),
        )
        self._correct()

    @property
    def cavity(self) -> Cavity:
        return self.calibration.measured(self.configured)

    def change(self, **changes: object) -> None:
        """Replace fields of the calibration or of its noise model."""
        names = {field.name for field in dataclasses.fields(NoiseModel)}
        noise = replace(
            self.calibration.noise, **{k: changes.pop(k) for k in names & changes.keys()}
        )  # type: ignore[arg-type]
        self.calibration = replace(self.calibration, noise=noise, **changes)  # type: ignore[arg-type]
        if "receivers" in changes:
            self._correct()

    def shift(self, field: complex, forward: complex) -> None:
        """Take an offset off the field, at the pickup and the coupler alike, and one off forward."""
        mixes = [self.calibration.field_mix, self.calibration.forward_mix]
        if field or forward:
            monitors = np.linalg.solve(mixes, [field, forward])
            self.change(receivers=with_offsets(self.calibration.receivers, np.r_[field, monitors]))

    def _correct(self) -> None:
        windows = self.cavity.windows
        self.channels = list(map(Receivers(self.calibration.receivers, windows), self.pulses))
        first = max(each.first for each in self.channels)
        self.span = Span(first, windows.flattop, min(self.rf_end, windows.off), self.rf_end)

    def mean(self) -> Channels:
        return Channels(np.mean([each.samples for each in self.channels], axis=0), self.span.first)

    def waves(self) -> list[Waves]:
        return [unmix(each, self.calibration, self.span, 1 + 0j) for each in self.channels]


def _coupler(cavity: Cavity, chosen: Chosen) -> _Work:
    """The receivers and the coupler's noise, from the pulses that fit them."""
    work = _Work(cavity, chosen)
    work.calibration, fitting = learn_coupler(
        work.calibration, work.cavity.windows, work.channels, work.span
    )
    if not fitting.all():
        return _coupler(cavity, chosen._replace(pulses=chosen.pulses[fitting]))
    if not work.calibration.residual < tuning.HOPELESS_RESIDUAL:
        raise CalibrationError(describe_miss(cavity, work.channels[0].samples))
    return work


def _cross_talk(work: _Work) -> None:
    mean, cavity = work.mean().samples, work.cavity
    decay = slice(work.rf_end, cavity.windows.end + 2 * cavity.windows.tail)
    if mean[PICKUP, decay].size < tuning.FEWEST_SAMPLES:
        raise CalibrationError("the record ends before the field has decayed freely")
    found = fit_cross_talk(mean[FORWARD, decay], mean[PICKUP, decay], cavity.bandwidth)
    (a, b), scale = work.calibration.field_mix, work.calibration.forward_mix[0]
    scale /= 1 - found.leak * a
    work.change(
        forward_mix=(scale * (1 - found.leak * a), -scale * found.leak * b),
        cross_talk_sigma=found.sigma * abs(scale),
    )
    work.shift(0j, scale * found.offset)
    work.rf_end = find_span(work.mean(), work.calibration, cavity.windows).rf_end
    work.span = work.span._replace(
        rf_end=work.rf_end, flattop_end=min(work.rf_end, cavity.windows.off)
    )
    # What looks like a longer tail of the amplifier is a fault of a channel.
    work.free = decay.start + min(found.tail, round(timing_slack(cavity) / 2))


def _bandwidth(work: _Work, waves: Sequence[Waves]) -> None:
    cavity, calibration = work.cavity, work.calibration
    healthy = calibration.noise
    noise = healthy.coupler_noise * healthy.pickup_share / waves[0].level
    fits = [
        fit_decay(
            each.pickup,
            each.forward,
            work.rf_end,
            cavity.windows,
            cavity.bandwidth,
            calibration.lead_samples,
            noise,
            healthy,
        )
        for each in waves
    ]
    sound = [fit for fit in fits if not fit.why_unknown]
    refuse_if_most_failed(len(sound), [fit.why_unknown for fit in fits if fit.why_unknown])
    loss = float(np.mean([fit.loss for fit in sound]))
    sigma = float(np.median([fit.loss_sigma for fit in sound])) / loss / math.sqrt(len(sound))
    work.change(half_bandwidth_hz=loss / cavity.radians_per_hz, bandwidth_sigma=sigma)


def _forward_scale(work: _Work) -> None:
    waves = work.waves()
    _bandwidth(work, waves)
    found = fit_forward_scale(
        work.cavity, work.calibration, waves, work.span.first, work.free, work.offset_known
    )
    if not max(found.sigma) < tuning.HOPELESS_SCALE * abs(found.factor):
        raise CalibrationError(
            f"the pulses fix the forward wave's scale only to {max(found.sigma):.0%}: "
            "the record needs a fill that is free of beam, and more pulses may help"
        )
    f, r = work.calibration.forward_mix
    work.change(
        forward_mix=(f * found.factor, r * found.factor),
        lead_samples=found.lead,
        beam=found.beam,
        scale_sigma=found.sigma,
        detuning_pattern=tuple(found.detuning_pattern.tolist()),
        walk=found.walk,
        bend=found.bend,
        phase_noise=found.phase_noise,
    )
    work.shift(found.offset * waves[0].level, 0j)


def _drive_chain(work: _Work) -> None:
    cavity, waves = work.cavity, work.waves()
    forwards = np.array([each.forward * each.level for each in waves])
    if work.pulses.shape[1] > DRIVE:
        commands = np.ascontiguousarray(work.pulses[:, DRIVE, : forwards.shape[1]])
        if not commands[:, cavity.windows.flattop : cavity.windows.off].any(axis=1).all():
            raise CalibrationError("drive is zero throughout the flattop")
        noise = work.calibration.noise.coupler_noise
        work.change(
            amplifier=fit_amplifier(commands, forwards, cavity.windows, work.span.first, noise)
        )
    if cavity.open_loop_s:
        work.change(
            open_loop_forward=window_mean(cavity, forwards.mean(axis=0), cavity.open_loop_s) or None
        )
    pickups = np.array([each.mean_field * each.receiver * each.level for each in waves])
    work.change(setpoint=regulated_pickup(pickups, np.array([each.mean_forward for each in waves])))


def _healthy_state(work: _Work) -> None:
    cavity = work.cavity
    analyzer = Analyzer(cavity, work.calibration)
    results = [analyzer.read(pulse) for pulse in work.pulses]
    read = [each for each in results if isinstance(each, Readings)]
    refuse_if_most_failed(
        len(read), [each.reason or each.remark for each in results if isinstance(each, Diagnosis)]
    )
    work.calibration = learn_pulses(work.calibration, read)
    if window := cavity.open_loop_s:
        means = np.array([window_mean(cavity, each.waves.forward, window) for each in read])
        work.change(
            loop_was_closed=loop_acts(
                means, [each.observed.detuning / cavity.bandwidth for each in read]
            )
        )


def calibrate(cavity: Cavity, pulses: Sequence[ComplexArray]) -> Calibration:
    """Calibrate from one or more pulses of a healthy station; their state is each drift's zero.

    Each pulse is [channels, samples]. Raises CalibrationError, which says what was measured.
    """
    chosen = choose_pulses(cavity, pulses)
    work = _coupler(cavity, chosen)
    _cross_talk(work)
    # The scale, the bandwidth and the beam's phase each rest on the others, and settle quickly.
    for _ in range(3):
        _forward_scale(work)
    work.calibration, _ = learn_coupler(
        work.calibration, work.cavity.windows, work.channels, work.span
    )
    _drive_chain(work)
    _healthy_state(work)
    channels = np.array([each.samples for each in work.channels[:3]])
    warnings = (*chosen.warnings, *find_warnings(cavity, work.calibration, channels, work.free))
    return replace(work.calibration, warnings=warnings)
