"""How the cavity's losses stood during the pulse, from the decay and the fill.

On the flattop a loss looks like beam on crest, so it has to be known before the beam can be.
"""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.model import Cavity, Windows
from llrfdiag.estimator.phasor import root_sum_square
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.fits.residual import fit_fill
from llrfdiag.estimator.stages.waves import Span, Waves


class CavityLoss(NamedTuple):
    """The cavity's loss and coupling in one pulse, against the calibration."""

    # The loss beyond the calibrated one, in half-bandwidths, and its sigma.
    extra: float
    sigma: float
    # The factor on F in the cavity equation.
    coupling: float
    # The decay's loss is not the fill's, as after an arc or a quench.
    varied: bool


class Fill(NamedTuple):
    """The cavity while it fills, against the calibration: both are 1 when nothing has changed.

    A change of the coupler, or of the sample period, moves both. The walls move only the loss.
    """

    coupling: float
    loss: float


# A loss that changes by less within the pulse does not disturb the beam's fit, in half-bandwidths.
_HARMLESS_CHANGE = 0.02
_UNCHANGED = CavityLoss(0.0, 0.0, 1.0, False)


@compilable
def fill_before(waves: Waves, first: int, stop: int, bandwidth: float, lead: float) -> Fill:
    """`fit_fill` from sample `first` to `stop`."""
    return Fill(*fit_fill(waves.pickup[first:stop], waves.forward[first:stop], bandwidth, lead))


def fill_end(windows: Windows) -> int:
    """The sample up to which no beam is expected."""
    return min(windows.flattop, windows.beam_on) if windows.gated else windows.flattop


@mirrored
class LossFinder:
    """For a cavity that has the calibrated half-bandwidth."""

    _cavity: Cavity
    _lead: float
    _fill_end: int
    _usual_fill: tuple[float, float]

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity, self._lead = cavity, calibration.lead_samples
        self._fill_end = fill_end(cavity.windows)
        self._usual_fill = calibration.noise.usual_fill or (1.0, 1.0)

    @compilable
    def find(self, waves: Waves, span: Span, decay: DecayFit) -> CavityLoss:
        """extra = the decay's w / the calibrated w - 1, which the cavity has.

        If the coupler is the cause, the fill shows a coupling of about 1 + 2 extra / kappa.
        """
        cavity, bandwidth = self._cavity, self._cavity.bandwidth
        extra, sigma = decay.loss / bandwidth - 1, decay.loss_sigma / bandwidth
        changed = abs(extra) > tuning.COVERAGE * sigma
        if not (changed or sigma > tuning.SAME_LOSS):
            return _UNCHANGED
        fill = fill_before(waves, span.first, self._fill_end, bandwidth, self._lead)
        coupling, loss = self._usual_fill
        fill = Fill(fill.coupling + 1 - coupling, fill.loss + 1 - loss)
        # A decay too uncertain to show a change does not show that there is none. The fill may.
        if not (changed or abs(fill.loss - 1) > max(tuning.SAME_LOSS, sigma)):
            return _UNCHANGED
        # The coupler holds the share kappa / 2 of the losses. Is it the cause, or are the walls?
        by_coupler = extra * 2 / cavity.kappa
        coupler = abs(fill.coupling - 1 - by_coupler) < abs(fill.coupling - 1) and fill.coupling > 0
        coupling = fill.coupling if coupler else 1.0
        # Either the fill had the decay's loss already, or it is nearer to the calibration's.
        early = fill.loss - fill.coupling + coupling - 1
        if math.isnan(early):
            return CavityLoss(extra, sigma, coupling, False)
        if abs(early - extra) < abs(early):
            return CavityLoss(
                extra,
                root_sum_square(sigma, tuning.MISFIT_SHARE * (early - extra)),
                coupling,
                False,
            )
        return CavityLoss(0.0, 0.0, 1.0, abs(extra) > _HARMLESS_CHANGE)
