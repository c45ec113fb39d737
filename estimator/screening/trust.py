"""Decides what a misfit means: nothing, a doubt about some values, or a pulse to refuse."""

import math
from typing import NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.faults.attribution import Parts
from llrfdiag.estimator.faults.limits import Limits
from llrfdiag.estimator.fits.amplifier import ChainFit
from llrfdiag.estimator.fits.coupler import CouplerFit
from llrfdiag.estimator.fits.decay import DecayFit
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.screening.mixed import Persistence, SamePulse, Signs

__all__ = ["Doubts", "Trust"]

_MIXED = "waveforms from different pulses, or a distorted channel"


class Doubts(NamedTuple):
    """Each text is a reason, or "" for no doubt."""

    # The fits' rms residuals over the healthy ones.
    misfit: float
    # The whole pulse is refused.
    refusal: str = ""
    # The three measured channels disagree, so no chain or monitor can be judged.
    measured: str = ""
    # The command does not belong to the forward wave, so the forward chain cannot be judged.
    command: str = ""
    # By how many radians a late waveform may have moved the drifts and the detuning.
    turned: float = 0.0


class Trust:
    """A mix-up of pulses comes and goes. What persists is the station, and is never refused."""

    def __init__(self, same_pulse: SamePulse, cavity: Cavity) -> None:
        self._same_pulse, self._bandwidth = same_pulse, cavity.bandwidth
        self.persistence = Persistence()

    def judge(
        self,
        coupler: CouplerFit,
        chain: ChainFit,
        decay: DecayFit,
        signs: Signs,
        parts: Parts,
        limits: Limits,
    ) -> Doubts:
        """Take the next pulse's fits."""
        both = (coupler.misfit + chain.misfit) / 2
        misfit = math.sqrt(both if both == both else coupler.misfit)
        self.persistence.update(misfit)
        turned = self._same_pulse.turned(signs)
        forward_silent, reflected_silent = self._same_pulse.silent(signs)
        measured = command = ""
        if not coupler.excess < tuning.SPOILED:
            measured = f"forward and reflected miss the pickup by {coupler.excess:.1%}"
        elif forward_silent and reflected_silent:
            command = "forward does not follow the drive"
        elif forward_silent or reflected_silent:
            measured = f"{'forward' if forward_silent else 'reflected'} lacks the drive's noise"
        elif turned and self._would_fake_a_fault(turned, parts, limits):
            measured = "reflected and the pickup turn apart in the decay"

        if measured or command:
            why = f"{measured or command}: {_MIXED}"
            # An arc drives amplifier and receivers far out of their range, and must not be lost.
            if not (self.persistence.steady or self._is_arc(decay, limits)):
                return Doubts(misfit, refusal=why)
            return Doubts(misfit, measured=measured and why, command=why, turned=turned)
        distorted = limits["forward_distortion_percent"].level(100 * chain.distortion)
        echoed = signs.forward_echo > tuning.SIGNIFICANCE * signs.echo_sigma
        if distorted and not (echoed or self.persistence.steady or self.persistence.unbroken):
            command = "forward has only just departed from the drive, which may be of another pulse"
        return Doubts(misfit, command=command, turned=turned)

    @staticmethod
    def _would_fake_a_fault(turned: float, parts: Parts, limits: Limits) -> bool:
        """Whether a drift is past its limit, and a late waveform is the likelier cause of it."""
        phases = parts.phases
        largest = max(
            map(abs, (phases.receiver_chain, phases.forward_monitor, phases.reflected_monitor))
        )
        return math.degrees(largest) >= limits["receiver_drift_deg"].high and 2 * turned > largest

    def _is_arc(self, decay: DecayFit, limits: Limits) -> bool:
        least = decay.loss - tuning.COVERAGE * decay.loss_sigma
        return (
            least > 0
            and 100 * (self._bandwidth / least - 1) <= limits["loaded_q_change_percent"].lolo
        )
