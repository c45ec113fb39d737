"""Decides what a misfit means: nothing, values to withhold, or a pulse to refuse."""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import DEFERRED, compilable, interpreted, mirrored
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.reasons import NO_REASON, Code, Reason
from llrfdiag.estimator.stages.attribution import Parts
from llrfdiag.estimator.stages.consistency.mixed import SamePulse
from llrfdiag.estimator.stages.fits.amplifier import ChainFit
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.fits.decay import DecayFit
from llrfdiag.estimator.stages.waves import Span, Waves

_MIXED = Code(
    "mixed_pulses",
    "{sign}: waveforms from different pulses, or a distorted channel",
    "Check the timestamps, and that no receiver is overdriven",
)
_UNBALANCED = Code("unbalanced", "forward and reflected miss the pickup by {excess:.1%}")
_NOT_FOLLOWING = Code("not_following", "forward does not follow the drive")()
_NO_ECHO = Code("no_echo", "{channel} lacks the drive's noise")
_FORWARD_SILENT, _REFLECTED_SILENT = _NO_ECHO("forward"), _NO_ECHO("reflected")
_TURNING = Code("turning_apart", "reflected and the pickup turn apart in the decay")()
_DEPARTED = Code(
    "just_departed", "forward has only just departed from the drive, which may be of another pulse"
)()
# Two misfits are alike within this factor, which healthy pulses keep to.
_ALIKE = 2
# A consistent pulse undoes so many inconsistent ones, so frequent mix-ups are still refused.
_RECOVERY = 3


class Consistency(NamedTuple):
    """How well the channels of a pulse agree. Each reason is empty if they do."""

    # The fits' rms residuals over the healthy ones.
    misfit: float
    # The whole pulse is refused.
    refusal: Reason
    # The three measured channels disagree, so no chain or monitor can be judged.
    measured: Reason
    # The command does not belong to the forward wave, so the forward chain cannot be judged.
    command: Reason
    # By how many radians a late waveform may have moved the drifts and the detuning.
    turned: float


@compilable
def _fakes_a_drift(turned: float, drift: float) -> bool:
    """Whether a phase in radians is more than wander, and likelier from a late waveform."""
    return 2 * turned > drift >= tuning.DRIFTED


@mirrored
class ConsistencyCheck:
    """A mix-up of pulses comes and goes. What persists is the station, and is never refused."""

    _same_pulse: SamePulse
    _bandwidth: float
    _last: float
    _run: int
    _broken: bool
    _inconsistent: int
    remembers = ("_last", "_run", "_broken", "_inconsistent")

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._same_pulse, self._bandwidth = SamePulse(cavity, calibration), cavity.bandwidth
        # The last pulse's misfit, how many in a row were like it, and whether any ever differed.
        self._last, self._run, self._broken = math.nan, 0, False
        # Rises with each inconsistent pulse. That finds a persistent misfit whose size varies.
        self._inconsistent = 0

    @compilable
    def judge(
        self,
        waves: Waves,
        span: Span,
        coupler: CouplerFit,
        chain: ChainFit,
        decay: DecayFit,
        parts: Parts,
    ) -> Consistency:
        """Take the next pulse's fits.

        Each of them states its misfit as a variance over the healthy one, so

            misfit = sqrt((coupler.misfit + chain.misfit) / 2)
        """
        both = (coupler.misfit + chain.misfit) / 2
        misfit = math.sqrt(both if both == both else coupler.misfit)
        if misfit > _ALIKE * self._last or _ALIKE * misfit < self._last:
            self._run, self._broken = 0, True
        self._last, self._run = misfit, self._run + 1
        forward, receiver, forward_monitor, reflected_monitor, _, _ = parts.phases
        moved = abs(forward) > tuning.CHAIN_WANDER or abs(receiver) > tuning.CHAIN_WANDER
        before, self._inconsistent = self._inconsistent, max(0, self._inconsistent - _RECOVERY)
        # A late waveform that neither misfits nor moves anything has done no harm.
        if misfit < _ALIKE and not (moved or coupler.excess or coupler.apart):
            return Consistency(misfit, NO_REASON, NO_REASON, NO_REASON, 0.0)

        signs = self._same_pulse.read(waves, span, chain, coupler.noise)
        turned, steady = self._same_pulse.turned(signs), self._run > tuning.PERSISTENCE
        forward_silent, reflected_silent = self._same_pulse.silent(signs)
        measured = command = NO_REASON
        drift = max(abs(receiver), abs(forward_monitor), abs(reflected_monitor))
        if not coupler.excess < tuning.CORRUPT:
            measured = self._unbalanced(coupler.excess)
        elif forward_silent and reflected_silent:
            command = _NOT_FOLLOWING
        elif forward_silent or reflected_silent:
            measured = _FORWARD_SILENT if forward_silent else _REFLECTED_SILENT
        elif _fakes_a_drift(turned, drift):
            measured = _TURNING

        if measured or command:
            why = self._mixed(measured or command)
            self._inconsistent = min(before + 1, 2 * tuning.PERSISTENCE)
            # An arc drives amplifier and receivers far out of their range, and must not be lost.
            if not (steady or self._inconsistent > tuning.PERSISTENCE or self._is_arc(decay)):
                return Consistency(misfit, why, NO_REASON, NO_REASON, 0.0)
            return Consistency(misfit, NO_REASON, measured and why, why, turned)
        distorted = chain.distortion >= tuning.DISTORTED
        echoed = signs.forward_echo > tuning.COVERAGE * signs.echo_sigma
        if distorted and self._broken and not (echoed or steady):
            command = _DEPARTED
        return Consistency(misfit, NO_REASON, NO_REASON, command, turned)

    @interpreted(DEFERRED)
    def _unbalanced(self, excess: float) -> Reason:
        return _UNBALANCED(excess=excess)

    @interpreted(DEFERRED)
    def _mixed(self, sign: Reason) -> Reason:
        return _MIXED(sign=sign)

    @compilable
    def _is_arc(self, decay: DecayFit) -> bool:
        """Whether Q has fallen by SEVERE_LOSS even at the least loss that the decay allows."""
        least = decay.loss - tuning.COVERAGE * decay.loss_sigma
        return least > 0 and 1 - self._bandwidth / least >= tuning.SEVERE_LOSS
