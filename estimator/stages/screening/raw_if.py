"""Tells raw samples of the intermediate frequency (IF) from the I and Q that are made of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import FORWARD, PICKUP, ComplexArray, FloatArray
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason

# How far a pulse's envelope spreads a carrier, in cycles a sample: that of 25 samples. A tone that
# is nearer than this to 0 or to half the sample rate is an envelope, or interleaved I and Q.
_ENVELOPE = 0.04
# The share of the power that lies at the carrier. Interleaved I and Q whose phase runs have two
# lines, of which the larger reaches this only at a quarter of a turn in a sample.
_CARRIER_SHARE = 0.85
_RAW_IF = Code(
    "raw_if",
    "{name} looks like raw IF samples, {samples:.2g} to a cycle",
    "Demodulate them first, and give I and Q, or amplitude and phase",
    inline=True,
)


def raw_if(name: str, values: NDArray[Any]) -> Reason:
    """The refusal of a real array [samples] whose power lies at one carrier, if it does."""
    if values.dtype.kind not in "iuf" or values.size < 2 / _ENVELOPE:
        return NO_REASON
    samples = values.astype(np.float64)
    samples[~(np.abs(samples) < 1e90)] = 0
    power = np.abs(np.fft.rfft(samples - samples.mean())) ** 2
    cycles = np.fft.rfftfreq(samples.size)
    carrier = cycles[power.argmax()]
    near = power[np.abs(cycles - carrier) < _ENVELOPE].sum()
    if not (_ENVELOPE < carrier < 0.5 - _ENVELOPE and near > _CARRIER_SHARE * power.sum()):
        return NO_REASON
    return _RAW_IF(name=name, samples=1 / carrier)


@compiled
def _has_no_carrier(parts: FloatArray) -> bool:
    """A coarse test of a wave's interleaved I and Q, which spares noise and pulses the spectrum.

    With the power as weight, let c be the cosine of the phase step from one part to the next. Its
    mean is the circular correlation r1, and its mean square is (1 + r2) / 2. A carrier with the
    share s of the power keeps c within 2 pi `_ENVELOPE` = d of its own, so that

        (1 + r2) / 2 <= (|r1| + 1 - s)^2 / s + s d^2 + 1 - s

    Nor is there one if more than 1 - s lies at half the rate, where the offsets of I and Q differ.
    """
    count, i, q, moved_i, moved_q = parts.size, 0.0, 0.0, 0.0, 0.0
    for k in range(count // 2):
        i, moved_i = i + parts[2 * k], moved_i + abs(parts[2 * k] - parts[0])
        q, moved_q = q + parts[2 * k + 1], moved_q + abs(parts[2 * k + 1] - parts[1])
    if not (moved_i and moved_q):
        # Then the other is taken by itself, unless it is as still.
        return moved_i == moved_q
    mean, s, d = (i + q) / count, _CARRIER_SHARE, 2 * np.pi * _ENVELOPE
    first, second, before, last = (
        parts[0] - mean,
        parts[1] - mean,
        parts[-2] - mean,
        parts[-1] - mean,
    )
    r0, r1 = first * first + second * second, first * (last + second)
    r2 = first * before + second * last
    for k in range(count - 2):
        here = parts[k + 2] - mean
        r0 += here * here
        r1 += here * (parts[k + 1] - mean)
        r2 += here * (parts[k] - mean)
    spread = (1 + r2 / r0) / 2 > (abs(r1 / r0) + 1 - s) ** 2 / s + s * d * d + 1 - s
    return bool(r0 < 1e180 and (spread or (i - q) ** 2 > (1 - s) * count * r0))


def raw_if_in(pulse: ComplexArray) -> Reason:
    """The same for a record [channels, samples] that took them as interleaved, or as I or Q."""
    for name, wave in (("pickup", pulse[PICKUP]), ("forward", pulse[FORWARD])):
        samples = np.ascontiguousarray(wave).view(np.float64)
        if not samples.size or _has_no_carrier(samples):
            continue
        for part, other in ((wave.real, wave.imag), (wave.imag, wave.real)):
            if (other == other[:1]).all():
                samples = part
        if why := raw_if(name, samples):
            return why
    return NO_REASON
