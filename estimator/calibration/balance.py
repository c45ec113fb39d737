"""Which way of reading three channels makes them add up, and with what delays between them.

Whatever the cavity does, its pickup y is a fixed mix of the forward and reflected channels:

    y = a f + b r + offset

A channel that is read in the wrong form or unit, mirrored or out of step breaks that balance. No
timing is needed to see it.
"""

from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.delays import advanced, whole_delays
from llrfdiag.estimator.calibration.regression import block_means
from llrfdiag.estimator.model import ComplexArray, FloatArray


def _block(samples: int) -> int:
    # RF may fill only a part of the record.
    return max(1, samples // (2 * tuning.BLOCKS))


def unit_rows(readings: Sequence[ComplexArray]) -> ComplexArray:
    """Waves [pulses, samples] as rows [readings, blocks] with a mean of 0 and a norm of 1.

    A wave that never changes gives zeros.
    """
    samples = readings[0].shape[-1]
    block = _block(samples)
    rows = np.array([block_means(each, 0, block, samples // block).ravel() for each in readings])
    rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
    rows -= rows.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(norms > tuning.LEAST_NOISE, norms, np.inf))


def misses(
    channels: Sequence[Sequence[ComplexArray]], delays: Sequence[int] = (0, 0, 0)
) -> FloatArray:
    """rms(y - the best mix) / rms(y - its mean), for each choice: [pickups, forwards, reflecteds].

    channels: the pickup's, forward's and reflected's readings, each [pulses, samples]; delays: by
    how many samples each channel is late.
    """
    y, f, r = (
        unit_rows([advanced(each, delay) if delay else each for each in readings])
        for readings, delay in zip(channels, delays, strict=True)
    )
    yf, yr, fr = (y @ f.conj().T)[:, :, None], (y @ r.conj().T)[:, None], f @ r.conj().T
    # Forward explains a part, and then what reflected has that forward has not.
    apart = np.maximum(1 - np.abs(fr) ** 2, tuning.LEAST_NOISE)
    left = 1 - np.abs(yf) ** 2 - np.abs(yr - yf * fr) ** 2 / apart
    return np.asarray(np.sqrt(np.maximum(left, tuning.LEAST_NOISE**2)))


def misses_in_step(channels: Sequence[Sequence[ComplexArray]], delays: Sequence[int]) -> FloatArray:
    """As `misses`, on only the samples that all three channels have once they are in step."""
    span = channels[0][0].shape[1] - (max(delays) - min(delays))
    starts = (delay - min(delays) for delay in delays)
    return misses(
        [[w[:, k : k + span] for w in row] for row, k in zip(channels, starts, strict=True)]
    )


def _reach(samples: int) -> int:
    """The longest delay between two channels that is looked for."""
    return min(round(tuning.TIMING_SLACK * samples), 10 * tuning.LONGEST_DELAY)


def least_misses(channels: Sequence[Sequence[ComplexArray]]) -> FloatArray:
    """As `misses`, with either monitor moved by whatever number of blocks suits each choice."""
    samples = channels[0][0].shape[-1]
    block = _block(samples)
    coarse = [[block_means(each, 0, block, samples // block) for each in row] for row in channels]
    steps = range(-(_reach(samples) // block), _reach(samples) // block + 1)
    trials = [delays for step in steps for delays in ((0, step, 0), (0, 0, step))]
    return np.asarray(np.min([misses(coarse, delays) for delays in trials], axis=0))


def find_delays(pulses: ComplexArray) -> list[int]:
    """By how many samples each channel of pulses [3, pulses, samples] is late against the others.

    A delay beyond those that calibration looks for has to make the balance far better.
    """
    samples = pulses.shape[-1]
    far = _reach(samples)

    def search(reach: int) -> list[int]:
        return whole_delays(pulses, 0, samples, _block(samples), min(reach, far))

    def miss(y: int, r: int) -> float:
        return float(misses([[waves] for waves in pulses], (y, 0, r)).item())

    y, r = search(far)
    # The pickup is smooth, so its delay shows least. It is taken to be in step with a monitor.
    trials = (search(tuning.LONGEST_DELAY * 3 // 4), [0, r], [r, r], [y, r])
    y, r = next(each for each in trials if tuning.BETTER_READING * miss(*each) <= miss(y, r))
    return [delay - sorted((y, 0, r))[1] for delay in (y, 0, r)]


def command_delay(commands: ComplexArray, forwards: ComplexArray) -> int:
    """By how many samples commands [pulses, samples] are behind their forward waves."""
    # Imported here, since it takes a quarter of a second that most starts need not spend.
    from scipy.signal import correlate

    command, forward = (np.abs(waves).mean(axis=0) for waves in (commands, forwards))
    # Where the two fall together: a record may have begun after they rose.
    falls = (np.minimum(0, np.diff(size)) for size in (command, forward))
    match = correlate(*falls)
    return int(match.argmax() - (forward.size - 2)) if match.any() else 0
