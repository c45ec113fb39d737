"""Says what a calibration had to take as it was, though it looks wrong."""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.regression import white_noise
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED, Cavity, ComplexArray
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.fits.open_loop import LOOP_CLOSED

OTHER_BANDWIDTH = Code(
    "other_bandwidth",
    "the half-bandwidth is {ratio:.2f} times the configured one",
    "If the sample period is right, set half_bandwidth_hz to {hz:.4g}",
    inline=True,
)


def _channel(channels: ComplexArray, decay: slice, row: int, weight: complex) -> list[str]:
    """In the free decay every channel is a multiple of the field, so each can be judged alone."""
    noises, bends = [], []
    for pulse in channels:
        field, wave = pulse[PICKUP, decay], weight * pulse[row, decay]
        peak = np.abs(pulse[PICKUP]).max()
        rest = (wave - field * np.vdot(field, wave) / np.vdot(field, field)) / peak
        parts = np.array_split(rest, min(4, rest.size))
        # A short decay has too few samples to show its noise, so the whole pulse is asked too.
        white = math.sqrt(2) * white_noise(weight * pulse[row, : decay.stop]) / peak
        noises.append(max(white, np.sqrt(np.mean([np.var(part) for part in parts]))))
        bends.append(np.sqrt(np.mean([abs(part.mean()) ** 2 for part in parts])))
    noise, bend = float(np.median(noises)), float(np.median(bends))
    if bend > max(tuning.POOR_RESIDUAL, noise):
        return [
            f"{CHANNELS[row]} departs from the pickup's decay by {bend:.1%}: "
            "it may be clipped or compressed. Lower its signal level"
        ]
    if noise > tuning.POOR_RESIDUAL:
        return [
            f"{CHANNELS[row]} is weak: its noise is {noise:.1%} of the field. "
            "Raise its signal level"
        ]
    return []


def find_warnings(
    cavity: Cavity, calibration: Calibration, channels: ComplexArray, free: int
) -> list[str]:
    """`cavity` is as configured. `channels` [pulses, 3, samples] decay freely from `free` on."""
    warnings = []
    decay = slice(
        free, free + max(tuning.FEWEST_SAMPLES, round(1 / calibration.measured(cavity).bandwidth))
    )
    for row, weight in zip((FORWARD, REFLECTED), calibration.field_mix, strict=True):
        warnings += _channel(channels, decay, row, weight)
    healthy = calibration.noise
    # Forward's size moves the detuning only by way of a beam.
    size, phase = healthy.scale_sigma
    if (sigma := math.hypot(phase, size * bool(calibration.beam))) > tuning.POOR_SCALE:
        sigma_hz = sigma * calibration.half_bandwidth_hz
        warnings.append(
            f"the pulses are few or noisy: detuning may be off by {sigma_hz:.3g} Hz. "
            "Calibrate from more pulses, some of them without beam"
        )
    if healthy.model_error > 2 * tuning.POOR_RESIDUAL:
        warnings.append(
            f"forward and reflected miss the pickup by {calibration.residual:.1%}, "
            "which widens the sigmas. See that the receivers are in their linear range"
        )
    own_hz = calibration.own_half_bandwidth_hz(cavity)
    ratio = own_hz / cavity.half_bandwidth_hz
    if abs(math.log(ratio)) > tuning.SAME_LOSS:
        warnings.append(OTHER_BANDWIDTH(ratio=ratio, hz=own_hz))
    if calibration.loop_was_closed and not calibration.has_drive:
        warnings.append(LOOP_CLOSED)
    return warnings
