"""The phase of each beam in the calibration's pulses, which is the zero of its drift."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import MOST_BEAMS, BeamPhase
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.stages.fits.beam import BeamFit

# With fewer pulses for each, the scatter of one beam could pass for several.
_PULSES_A_BEAM = 4
# Two beams are so many sigmas apart. Nearly every pulse is then nearest to its own, while the two
# halves of one beam are about three apart.
_APART = 2 * tuning.COVERAGE


def _beams(phases: FloatArray, noise: float) -> list[FloatArray]:
    """Sorted phases, cut at as many of their widest gaps as leave their means far apart."""
    gaps = np.diff(phases)
    for count in range(min(MOST_BEAMS, phases.size // _PULSES_A_BEAM), 1, -1):
        cuts = np.argsort(gaps)[1 - count :]
        beams = np.split(phases, np.sort(cuts) + 1)
        scatter = math.sqrt(sum(it.var() * it.size for it in beams) / (phases.size - count))
        if np.diff([it.mean() for it in beams]).min() > _APART * max(scatter, noise):
            return beams
    return [phases]


def beam_zeros(fits: Sequence[BeamFit]) -> tuple[BeamPhase, ...]:
    """From pulses that each measured the phase for themselves.

    For a beam in n pulses with the variance v, each of which has the noise s:

        sigma^2 = max(v, s^2) / n,    scatter^2 = max(v - s^2, 0)
    """
    if not (shown := [it for it in fits if it.phasor and math.isfinite(it.phase_sigma)]):
        return ()
    middle = cmath.phase(sum(it.phasor for it in shown))
    phases = np.sort([cmath.phase(it.phasor * cmath.rect(1, -middle)) for it in shown])
    noise = float(np.median([it.phase_sigma for it in shown]))
    zeros = []
    for beam in _beams(phases, noise):
        variance = max(float(beam.var(ddof=1)) if beam.size > 1 else 0.0, noise**2)
        sigma, scatter = math.sqrt(variance / beam.size), math.sqrt(variance - noise**2)
        zeros.append(BeamPhase(middle + float(beam.mean()), sigma, scatter))
    return tuple(zeros)
