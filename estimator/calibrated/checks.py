"""What a calibration is checked against that does not depend on its fit.

A sigma from a fit's own residual says nothing of what the model lacks. So where a check
disagrees, the disagreement becomes the sigma, and the user is told. Those here need only what a
calibration stores, and so check one that was made by any release. `fits/continuity.py` checks
the decay of every pulse.
"""

import cmath
import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity


class Check(NamedTuple):
    """One check's finding. The sigmas that it calls for are 0 where it agrees."""

    text: str
    # Of the load and of the detuning, in the calibration's half-bandwidths.
    size_sigma: float = 0.0
    phase_sigma: float = 0.0

    @property
    def disagrees(self) -> bool:
        """Whether the user has to be told."""
        return bool(self.size_sigma or self.phase_sigma)


# A check that puts the detuning this many half-bandwidths off is told to the user. Less only
# widens the sigma.
DISAGREEMENT = 0.025
# A load in the fill that no multipacting or field emission explains, as a share of the field.
_FILL_LOAD = 0.1
_WIDER = "so the detuning's sigma is wider"
_AGAIN = "Check timing_s, and calibrate again from pulses without beam"


def decay_check(jump: float, calibration: Calibration) -> Check:
    """For a detuning that is so many half-bandwidths higher before RF off than in the decay."""
    if not abs(jump) > DISAGREEMENT:
        return Check("the detuning before RF off agrees with the decay's, within their noise")
    hz = float(f"{abs(jump) * calibration.half_bandwidth_hz:.3g}")
    text = f"the detuning before RF off misses the decay's by {hz:g} Hz, {_WIDER}. {_AGAIN}"
    return Check(text, phase_sigma=abs(jump))


def _coupler_check(cavity: Cavity, calibration: Calibration) -> Check:
    """Forward's weight in the coupler's sum is 1 / kappa, to within the coupler's directivity."""
    kappa, phase = cmath.polar(calibration.forward_mix[0] / calibration.field_mix[0])
    slack = tuning.MOST_CROSS_TALK + abs(calibration.leak)
    low, high = tuning.KAPPA_RANGE
    # What the source returns moves the half-bandwidth, and kappa with it.
    kappa /= max(tuning.LEAST_NOISE, 1 + calibration.pull.real)
    low = min(low, cavity.kappa)
    size = max(0.0, math.log(low / kappa), math.log(kappa / high))
    if max(size, abs(phase)) <= slack:
        return Check("forward's scale agrees with its weight in the coupler's sum")
    if abs(phase) > slack:
        found = f"is {math.degrees(abs(phase)):.0f} deg from its phase in the coupler's sum"
    else:
        found = f"gives kappa {kappa:.2g}, where a cavity has {low:.2g} to {high:.2g}"
    text = f"forward's scale {found}, {_WIDER}. {_AGAIN}"
    return Check(text, size * (size > slack), abs(phase) * (abs(phase) > slack))


def _fill_check(calibration: Calibration) -> list[Check]:
    """The fill has no beam, so it must show no load."""
    if (load := calibration.noise.fill_load) is None:
        return []
    if load <= _FILL_LOAD:
        return [Check("the fill shows no load")]
    text = f"the fill shows a load of {load:.0%} of the field, {_WIDER}. If beam begins before"
    return [Check(f"{text} the flattop, give timing_s.beam_on and calibrate again", load)]


def _source_check(cavity: Cavity, calibration: Calibration) -> list[Check]:
    """Waveforms cannot tell cross-talk from a wave that the source returns, but by its size."""
    leak = abs(calibration.leak)
    if cavity.circulator is not None or leak <= tuning.MOST_CROSS_TALK:
        return []
    text = (
        f"forward holds {leak:.0%} of the reflected wave in the decay, which is much for a "
        f"coupler's cross-talk, {_WIDER}. If the amplifier has no circulator, set "
        "`circulator: false`; if it has one, set `circulator: true`"
    )
    return [Check(text, phase_sigma=tuning.MISFIT_SHARE * abs(calibration.pull))]


def checks(cavity: Cavity, calibration: Calibration) -> list[Check]:
    """Each check's finding, for the cavity as it is configured. The identity has none."""
    if not calibration.pulses:
        return []
    jump = calibration.noise.jump
    return [
        *([] if jump is None else [decay_check(jump, calibration)]),
        _coupler_check(cavity, calibration),
        *_fill_check(calibration),
        *_source_check(cavity, calibration),
    ]
