"""Moves one part's zero in a calibration, and leaves every other value's where it was.

A part that has drifted multiplies its signals by one complex factor. That factor is put into the
calibration's model of the part, so that later drifts count from there and wrap around there.
Nothing here depends on the timing. Phases are in radians.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.calibrated.record import COUPLER_TERMS, Calibration, MeanSigma
from llrfdiag.estimator.model import FORWARD, REFLECTED

# Which of the `COUPLER_TERMS` are of each monitor.
_TERMS = {FORWARD: [2, 6, 9], REFLECTED: [1, 3, 7, 10]}
# The first ones are slopes, which depend on the sample period and are about 0 on any flattop.
_SLOPES = 2


class Shift(NamedTuple):
    """How far each zero moves."""

    # Factors on the signals.
    forward_chain: complex = 1
    receiver: complex = 1
    forward_monitor: complex = 1
    reflected_monitor: complex = 1
    # The reference's phase, and the part of it that is the oscillator's.
    reference: float = 0.0
    oscillator: float = 0.0
    beam: float = 0.0
    # Factors on the half-bandwidth, and on F in the cavity equation.
    loss: float = 1.0
    coupling: float = 1.0
    # The sigma that this adds to a value's zero, by its key: in radians, or as a share of Q.
    sigmas: Mapping[str, float] = {}
    # The key of the value that is zeroed anew, so that its zero's earlier sigma no longer counts.
    renewed: str = ""
    # The `COUPLER_TERMS` at which the coupler's relation has its zero from now on, or none; and
    # what that adds to the sigma of one monitor against the other.
    terms: tuple[complex, ...] = ()
    monitor_sigma: float = 0.0

    @property
    def field_turn(self) -> float:
        """What it adds to a phase that is kept against the RF reference, as the beam's is."""
        return cmath.phase(self.receiver) + self.oscillator


def _recentred(calibration: Calibration, shift: Shift) -> Calibration:
    healthy = calibration.noise
    if not shift.terms:
        return calibration
    terms = healthy.coupler_terms[:_SLOPES] + shift.terms[_SLOPES:]
    sigma = math.hypot(healthy.monitor_sigma, shift.monitor_sigma)
    return replace(calibration, noise=replace(healthy, coupler_terms=terms, monitor_sigma=sigma))


def _weighted(calibration: Calibration, channel: int, factor: complex) -> Calibration:
    """With a monitor's weights in the field and in the forward wave times this factor.

    The coupler's fit takes that monitor's terms times (its fitted weight / the calibrated one), so
    their usual values are divided by the factor, and their weights' errors multiplied.
    """
    healthy, mix = calibration.noise, [1 + 0j, 1 + 0j]
    mix[channel - FORWARD], scales = factor, np.ones(COUPLER_TERMS, complex)
    scales[_TERMS[channel]] = factor
    usual, covariance = np.array(healthy.coupler_terms), np.array(healthy.coupler_covariance)
    covariance = covariance * np.outer(scales, scales.conj()).ravel()[: covariance.size]
    (a, b), (f, r) = calibration.field_mix, calibration.forward_mix
    return replace(
        calibration,
        field_mix=(a * mix[0], b * mix[1]),
        forward_mix=(f * mix[0], r * mix[1]),
        noise=replace(
            healthy,
            coupler_terms=tuple((usual / scales[: usual.size]).tolist()),
            coupler_covariance=tuple(covariance.tolist()),
        ),
    )


def _expecting(calibration: Calibration, factor: complex) -> Calibration:
    """The forward wave that a command is expected to give, times this factor."""
    amplifier, open_loop = calibration.amplifier, calibration.open_loop_forward
    return replace(
        calibration,
        amplifier=amplifier and replace(amplifier, gain=amplifier.gain * factor),
        open_loop_forward=open_loop and open_loop * factor,
    )


def _usual_forward(calibration: Calibration, factor: complex) -> Calibration:
    """For a forward wave that is taken in other units."""
    healthy = calibration.noise
    return replace(
        calibration, noise=replace(healthy, usual_forward=healthy.usual_forward * factor)
    )


def _monitor(calibration: Calibration, channel: int, factor: complex) -> Calibration:
    levels = [
        it * abs(factor) if row == channel else it for row, it in enumerate(calibration.levels)
    ]
    return replace(_weighted(calibration, channel, 1 / factor), levels=tuple(levels))


def _receiver(calibration: Calibration, factor: complex) -> Calibration:
    """The model's waves are in the raw pickup's units, so they all follow it."""
    followed = _weighted(_weighted(calibration, FORWARD, factor), REFLECTED, factor)
    return _usual_forward(_expecting(followed, factor), factor)


def _cavity(calibration: Calibration, loss: float, coupling: float) -> Calibration:
    """dx/dt = -loss w x + coupling w F = -w' x + w' F', with w' = loss w, F' = F coupling / loss.

    What is kept in half-bandwidths is divided by `loss`.
    """
    scale, healthy, amplifier = coupling / loss, calibration.noise, calibration.amplifier
    f, r = calibration.forward_mix
    rescaled = replace(
        calibration,
        half_bandwidth_hz=calibration.half_bandwidth_hz * loss,
        forward_mix=(f * scale, r * scale),
        amplifier=amplifier
        and replace(
            amplifier,
            reflection=amplifier.reflection * scale,
            reflection_sigma=amplifier.reflection_sigma * scale,
        ),
        noise=replace(
            healthy,
            usual_drive=healthy.usual_drive * scale,
            detuning_pattern=tuple(it / loss for it in healthy.detuning_pattern),
            load_pattern=tuple(it / loss for it in healthy.load_pattern),
            bend=healthy.bend and healthy.bend / loss**2,
            turning=MeanSigma(healthy.turning.mean / loss, healthy.turning.sigma / loss),
            jump=healthy.jump and healthy.jump / loss,
        ),
    )
    return _usual_forward(_expecting(rescaled, scale), scale)


def _phases(calibration: Calibration, shift: Shift) -> Calibration:
    """The zeros that are kept as phases, and the sigmas of all."""

    def turned(phase: float, by: float) -> float:
        return math.remainder(phase + by, math.tau)

    def widened(sigma: float, key: str) -> float:
        return math.hypot(0.0 if key == shift.renewed else sigma, shift.sigmas.get(key, 0.0))

    beam, reference, healthy = calibration.beam, calibration.reference, calibration.noise
    return replace(
        calibration,
        beam=beam and replace(beam, phase=turned(beam.phase, shift.field_turn)),
        beam_zeros=tuple(
            replace(
                it,
                phase=turned(it.phase, shift.beam),
                sigma=widened(it.sigma, "beam_phase_drift_deg"),
            )
            for it in calibration.beam_zeros
        ),
        reference=reference
        and replace(
            reference,
            phase=turned(reference.phase, shift.reference),
            sigma=widened(reference.sigma, "reference_drift_deg"),
        ),
        noise=replace(
            healthy,
            forward_zero_sigma=widened(healthy.forward_zero_sigma, "forward_drift_deg"),
            receiver_zero_sigma=widened(healthy.receiver_zero_sigma, "receiver_drift_deg"),
            bandwidth_sigma=widened(healthy.bandwidth_sigma, "loaded_q_change_percent"),
        ),
    )


def shifted(calibration: Calibration, shift: Shift) -> Calibration:
    """The calibration with its zeros moved, as it would be read back from a file."""
    moved = _monitor(_recentred(calibration, shift), FORWARD, shift.forward_monitor)
    moved = _monitor(moved, REFLECTED, shift.reflected_monitor)
    moved = _receiver(moved, shift.receiver)
    # Once the oscillator's drift is in the reference's zero, it is no longer taken out of forward.
    moved = _expecting(moved, shift.forward_chain * cmath.rect(1, shift.oscillator))
    moved = _cavity(moved, shift.loss, shift.coupling)
    return Calibration.from_dict(_phases(moved, shift).to_dict())
