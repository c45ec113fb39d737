"""Carries a calibration over to another sample period or timing, with every drift's zero kept.

The hardware stays what it was, so what is stored in samples or blocks is only laid out anew.
Nothing says how a digitiser decimates: it may pick samples or average them. Each noise figure is
taken for the worse of the two.

Delays between channels are taken to be times, as those of cables are. Nothing carries to a sample
period over 0.8 of the cavity's time constant. With forward and reflected a fraction of a sample out
of step, a time constant under 20 samples carries to no other period, and one under 6 to no other
length. Another period or fill loses the forward drift from `open_loop_s`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import (
    COUPLER_TERMS,
    Calibration,
    MeanSigma,
    NoiseModel,
    ReceiverCorrection,
)
from llrfdiag.estimator.calibration.carry_shape import carried_shape
from llrfdiag.estimator.calibration.delays import split_delay
from llrfdiag.estimator.model import DRIVE, FORWARD, PICKUP, REFLECTED, Cavity, FloatArray
from llrfdiag.estimator.reasons import Code, Refusal

# A period that a PV holds as a 32-bit float, or that is measured, differs by less than this share.
_SAME_PERIOD = 1e-4
# The first two `COUPLER_TERMS` are slopes, and so are per sample.
_SLOPES = 2
# The fits need the field to change little within a sample: w Ts stays under this.
_COARSEST = 0.8
# The share of a step that interpolation gets wrong: at the most, and with the channels in step.
_MOST_OF_A_STEP, _LEAST_OF_A_STEP = 0.2, 0.01
# How much of that is left if a step keeps its samples, and only falls into another block.
_SAME_SAMPLES = 0.3
# A larger bias of the monitors would widen their dead zone to about their default limit, and a
# real drift of one would then be blamed on another part.
_LARGEST_BIAS = 0.01
# How far a step of the forward wave may seem to move under other sampling, in the longer samples.
_EDGE_SAMPLES = 0.25
# Feedback amplifies the pickup's noise by the loop's bandwidth over the cavity's. This is a fast
# loop's.
_LOOP_BANDWIDTH_HZ = 20e3

_COARSE = Code("coarse", "the cavity's time constant is only {samples:.2g} samples of {period:g} s")
_OUT_OF_STEP = Code(
    "out_of_step", "forward and reflected are {part:.2f} of a sample out of step, and {coarse}"
)
_TOO_FAR = Code("timing_too_far", "the two are too far apart ({error})")


class CarryError(Refusal):
    """The calibration does not hold under the other timing; the message says why."""


def same_period(then: Cavity, now: Cavity) -> bool:
    """Whether the two are sampled alike."""
    return math.isclose(then.sample_period_s, now.sample_period_s, rel_tol=_SAME_PERIOD)


def same_start(then: Cavity, now: Cavity) -> bool:
    """Whether, besides, RF comes on and reaches its flattop at the same samples."""
    old, new = then.windows, now.windows
    return same_period(then, now) and (old.on, old.flattop) == (new.on, new.flattop)


def same_pulse(then: Cavity, now: Cavity) -> bool:
    """Whether it also goes off at the same sample."""
    return same_start(then, now) and then.windows.off == now.windows.off


def _factor(then: Cavity, now: Cavity) -> float:
    """The new sample period over the old one."""
    return 1.0 if same_period(then, now) else now.sample_period_s / then.sample_period_s


def _monitor_bias(calibration: Calibration, then: Cavity, now: Cavity, moved: float) -> float:
    """The most that the change moves one monitor against the other. Raises CarryError.

    A delay between forward and reflected is undone by interpolation, which fails at a step of the
    forward wave. The monitors are told apart in the time constant after such a step, so the fewer
    samples that has, the more the one bad sample counts. `moved` is as in `_receiver`.
    """
    coarser = max(then, now, key=lambda cavity: cavity.sample_period_s)
    coarse = _COARSE(samples=1 / coarser.bandwidth, period=coarser.sample_period_s)
    resampled = not same_period(then, now)
    if resampled and coarser.bandwidth > _COARSEST:
        raise CarryError(coarse)
    delay_s = (calibration.receivers[REFLECTED].delay - moved) * then.sample_period_s
    part = abs(math.remainder(delay_s / coarser.sample_period_s, 1))
    bias = coarser.bandwidth * math.hypot(min(part, _MOST_OF_A_STEP), _LEAST_OF_A_STEP)
    bias *= 1.0 if resampled else _SAME_SAMPLES
    if bias > _LARGEST_BIAS:
        raise CarryError(_OUT_OF_STEP(part=part, coarse=coarse))
    return bias


def _without_open_loop(calibration: Calibration) -> Calibration:
    """Another fill has another command, and a window that moves on a steep wave reads a drift."""
    if calibration.open_loop_forward is None:
        return calibration
    warning = "open_loop_s held other samples at the calibration, so forward drift is not known"
    warnings = calibration.warnings + (() if calibration.has_drive else (warning,))
    return replace(calibration, open_loop_forward=None, warnings=warnings)


def _receiver(receiver: ReceiverCorrection, factor: float, moved: float) -> ReceiverCorrection:
    """`moved` is the part of its delay that the configuration adds in samples, not in time."""
    shift, taps = split_delay((receiver.delay - moved) / factor + moved)
    return replace(receiver, shift=shift, taps=taps)


def _spurs(spurs: Sequence[float], factor: float, samples: int) -> tuple[float, ...]:
    """Each tone as it is aliased. One that becomes too slow to be fitted counts as noise."""
    aliased = (math.remainder(spur * factor, 1) for spur in spurs)
    return tuple(spur for spur in aliased if abs(spur) * samples > 2 * tuning.FEWEST_SAMPLES)


def _source_blocks(then: Cavity, now: Cavity) -> FloatArray:
    """For each block of the new pulse, the place among the old blocks that is most like it.

    The fill is matched to the fill, the flattop to the flattop from its start, and the decay to
    the decay.
    """
    old, new = then.windows, now.windows
    factor = now.sample_period_s / then.sample_period_s
    sample = new.on + (np.arange((new.end - new.on) // new.block) + 0.5) * new.block
    fill = np.interp(sample, [new.on, new.flattop], [old.on, old.flattop])
    flattop = np.minimum(old.flattop + (sample - new.flattop) * factor, old.off - 2 * old.block)
    decay = old.off + (sample - new.off) * factor
    source = np.select([sample < new.flattop, sample < new.off], [fill, flattop], decay)
    return np.asarray((source - old.on) / old.block - 0.5)


def _scaled(spread: MeanSigma, factor: float) -> MeanSigma:
    return MeanSigma(spread.mean * factor, spread.sigma * factor)


def _noise(healthy: NoiseModel, then: Cavity, now: Cavity) -> NoiseModel:
    """Each figure scaled as white noise would be, by the samples that it is now a mean of."""
    old, new = then.windows, now.windows
    factor = _factor(then, now)
    # How many times larger the variance may be: of one sample, of a block's mean, of the mean over
    # a given time, and of the flattop's mean.
    sample = max(1.0, 1 / factor)
    block, timed = sample * old.block / new.block, sample * factor
    flattop = max(1.0, sample * (old.off - old.flattop) / (new.off - new.flattop))

    terms = np.where(np.arange(COUPLER_TERMS) < _SLOPES, factor, 1.0)
    usual, covariance = np.array(healthy.coupler_terms), np.array(healthy.coupler_covariance)
    covariance = covariance / np.outer(terms, terms).ravel()[: covariance.size]
    pattern = np.array(healthy.coupler_pattern)
    if pattern.size:
        pattern = np.interp(_source_blocks(then, now), np.arange(pattern.size), pattern)
    return replace(
        healthy,
        coupler_noise=healthy.coupler_noise * math.sqrt(sample),
        coupler_pattern=tuple(pattern.tolist()),
        coupler_residual=_scaled(healthy.coupler_residual, max(1.0, block)),
        coupler_terms=tuple((usual * terms[: usual.size]).tolist()),
        coupler_covariance=tuple(covariance.tolist()),
        monitor_sigma=healthy.monitor_sigma * math.sqrt(max(timed, flattop)),
        loss_sigma=healthy.loss_sigma * math.sqrt(timed),
        decay_bend=_scaled(healthy.decay_bend, math.sqrt(max(sample, timed))),
        distortion=_scaled(healthy.distortion, max(1.0, block)),
        forward_sigma=healthy.forward_sigma * math.sqrt(flattop),
        turning=replace(healthy.turning, sigma=healthy.turning.sigma * math.sqrt(timed)),
        # The detuning's pattern follows the pulse's shape, so each pulse has to show it.
        detuning_pattern=(),
        load_pattern=(),
        bend=None,
    )


def _resampled(calibration: Calibration, then: Cavity, now: Cavity) -> NoiseModel:
    """The noise model, with the sigmas that come of what happens between two samples."""
    healthy, windows, factor = calibration.noise, now.windows, _factor(then, now)
    flattop = windows.off - windows.flattop
    # Picked samples miss some of the noise that feedback writes into the command.
    level = calibration.levels[PICKUP] if calibration.levels else 0.0
    pickup_noise = healthy.coupler_noise * healthy.pickup_share / level if level else 0.0
    gain = _LOOP_BANDWIDTH_HZ / calibration.half_bandwidth_hz
    unseen = (gain * pickup_noise) ** 2 * max(0.0, 1 - 1 / factor)
    sigma = math.hypot(_EDGE_SAMPLES / (flattop * min(1.0, factor)), math.sqrt(unseen / flattop))
    square, usual = unseen / windows.block, healthy.distortion
    return replace(
        healthy,
        forward_sigma=math.hypot(healthy.forward_sigma, sigma),
        model_error=math.hypot(healthy.model_error, sigma),
        distortion=MeanSigma(usual.mean + square, usual.sigma + square / tuning.SIGNIFICANCE),
        # How much of the command's noise comes back depends on the sampling.
        forward_echo=MeanSigma(),
        reflected_echo=MeanSigma(),
    )


def carried(
    calibration: Calibration, then: Cavity, now: Cavity, moved: Sequence[float] = (0.0,) * 4
) -> Calibration:
    """The calibration that was made for `then`, as it holds for `now`. Raises CarryError.

    moved [4]: by how many samples the configuration delays each channel, at any period.
    """
    then, now = calibration.measured(then), calibration.measured(now)
    if same_pulse(then, now):
        return calibration
    factor = _factor(then, now)
    bias = _monitor_bias(calibration, then, now, moved[REFLECTED] - moved[FORWARD])
    healthy = _noise(calibration.noise, then, now)
    monitor_sigma = math.hypot(healthy.monitor_sigma, bias / tuning.SIGNIFICANCE)
    result = replace(calibration, noise=replace(healthy, monitor_sigma=monitor_sigma))
    if factor != 1:
        y, f, r = (
            _receiver(receiver, factor, moved[row] - moved[FORWARD])
            for row, receiver in enumerate(calibration.receivers)
        )
        result = replace(
            result,
            receivers=(y, f, r),
            noise=_resampled(result, then, now),
            spurs=_spurs(calibration.spurs, factor, now.windows.off),
            # Half a sample of the lead is the way to the middle of a step. The rest is a time.
            lead_samples=0.5 + (calibration.lead_samples - 0.5) / factor,
        )
    if not same_start(then, now):
        result = _without_open_loop(replace(result, noise=replace(result.noise, usual_fill=None)))
    if amplifier := calibration.amplifier:
        late = moved[FORWARD] - moved[DRIVE]
        amplifier = replace(
            amplifier,
            delay_samples=(amplifier.delay_samples - late) / factor + late,
            lag_samples=amplifier.lag_samples / factor,
        )
        result = carried_shape(replace(result, amplifier=amplifier), then, now)
    try:
        # As a capture will hold it, so that a replay gives the same numbers.
        return Calibration.from_dict(result.to_dict())
    except ValueError as error:
        raise CarryError(_TOO_FAR(error=error)) from None
