"""Tells raw samples of the intermediate frequency (IF) from the I and Q that are made of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.model import FORWARD, PICKUP, ComplexArray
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


def raw_if_in(pulse: ComplexArray) -> Reason:
    """The same for a record [channels, samples] that took them as interleaved, or as I or Q."""
    for name, wave in (("pickup", pulse[PICKUP]), ("forward", pulse[FORWARD])):
        samples = np.ascontiguousarray(wave).view(np.float64)
        for part, other in ((wave.real, wave.imag), (wave.imag, wave.real)):
            if (other == other[:1]).all():
                samples = part
        if why := raw_if(name, samples):
            return why
    return NO_REASON
