"""The unknowns of the cavity equation in a calibration: what each does, and its prior."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.steps import Steps
from llrfdiag.estimator.model import ComplexArray, FloatArray

# The fields, as shares of the flattop's, between which the cavity's loss is interpolated.
# Multipacting lives in narrow bands at low fields, and field emission near the top.
_LEVELS = np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.75, 0.85, 0.93, 1.0])
# Forward's size, phase and lead; the part of it that a neighbouring mode passes straight to the
# pickup; tan(p); and the loss on the flattop.
SIZE, PHASE, LEAD, MODE, TAN_PHASE, LOSS = range(6)
# How the loss differs at each lower level; the field's offset in I and Q; and the first of the
# coupler's degeneracies.
LOWER = list(range(LOSS + 1, LOSS + _LEVELS.size))
OFFSET = [LOWER[-1] + 1, LOWER[-1] + 2]
DEGENERATE = OFFSET[-1] + 1
# A neighbouring mode passes some of the forward wave straight to the pickup, in quadrature. That is
# as if forward had an imaginary lead, of about this many samples.
_MODE_LEAD = 2.0
# The decay starts at the flattop's field, so its rate gives the loss there to about this share.
_FLATTOP_LOSS = 0.03
# With the channels in step, the lead is 0 for a drive that is held over each sample, and half a
# sample for one that moves. So it is this, give or take as much.
USUAL_LEAD = 0.25


class Nuisance(NamedTuple):
    """The unknowns that earlier steps left open, and how far each has been moved so far."""

    # The prior sigma of the lead, in samples.
    lead_sigma: float
    # The pickup's offset and its prior sigma, as shares of the flattop.
    offset: complex
    offset_sigma: float
    # The weight of each of the coupler's degeneracies, in sigmas.
    degenerate: FloatArray


def _edges_and_ramps(steps: Steps) -> ComplexArray:
    """`Steps.slope` without its noise. Feedback makes that of the pickup's, which it would fit."""
    mean = steps.slope.mean(axis=0)
    ramps = median_filter(mean.real, 5) + 1j * median_filter(mean.imag, 5)
    jolts = np.abs((mean - ramps) / steps.per_field.mean(axis=0)) * steps.widths
    return np.where(jolts > 2 * tuning.SIGNIFICANCE * np.median(jolts), steps.slope, ramps)


def columns_of(steps: Steps) -> ComplexArray:
    """What a unit of each unknown adds to r, and then r itself: [unknowns + 1, pulses, steps].

        r = (size + j phase) F / x + (lead + j mode) (dF/dk) / x - loss(|x|) + offset / x + ...

    where k counts samples. The column of tan(p) is left at 0.
    """
    drive, slope, per_field = steps.drive, _edges_and_ramps(steps), steps.per_field
    place = np.interp(1 / np.abs(per_field), _LEVELS, np.arange(_LEVELS.size))
    lower = [np.minimum(np.abs(place - level) - 1, 0) for level in range(len(LOWER))]
    forward = [drive, 1j * drive, slope, 1j * slope, 0 * drive, np.full_like(drive, -1)]
    return np.array(
        [*forward, *lower, per_field, 1j * per_field, *-steps.degenerate, steps.residual]
    )


def priors(calibration: Calibration, nuisance: Nuisance) -> tuple[FloatArray, FloatArray]:
    """Each unknown's sigma, and the step that would take it to its expected value.

    Forward's weight in the coupler's sum is 1 / kappa. That fixes its scale's phase to about the
    coupler's directivity, and its size to the range of kappa. tan(p) is held at 0.
    """
    prior, centre = (
        np.ones(DEGENERATE + nuisance.degenerate.size),
        np.zeros(DEGENERATE + nuisance.degenerate.size),
    )
    low, high = tuning.KAPPA_RANGE
    per_kappa = calibration.field_mix[0] / calibration.forward_mix[0]
    prior[SIZE] = (high - low) / 2 * abs(per_kappa)
    centre[SIZE] = (high + low) / 2 * abs(per_kappa) - 1
    prior[PHASE] = math.hypot(2 * tuning.DIRECTIVITY, abs(calibration.leak))
    centre[PHASE] = np.angle(per_kappa)
    prior[LEAD], centre[LEAD] = nuisance.lead_sigma, USUAL_LEAD - calibration.lead_samples
    prior[MODE], prior[TAN_PHASE] = _MODE_LEAD, 0
    prior[LOSS], prior[LOWER] = _FLATTOP_LOSS, tuning.FIELD_LOSS
    prior[OFFSET] = nuisance.offset_sigma
    centre[OFFSET[0] :] = -np.r_[nuisance.offset.real, nuisance.offset.imag, nuisance.degenerate]
    return prior, centre
