"""What the study assumes where the paper is silent, and which cases it runs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import NamedTuple

from llrfdiag.errors import UserError
from llrfdiag.hwsim.paper_control import OBSERVERS
from llrfdiag.hwsim.processes import Amplitudes


@dataclass(frozen=True)
class Conditions(Amplitudes):
    """A station some hours after its calibration. Chosen before any outcome was seen.

    Detunings are in half-bandwidths of 25 kHz. `disturbance` is a share of the nominal drive and
    `noise` of the field, as an rms in each of I and Q. The beam is given against the setpoint, and
    `beam_jitter` is a share of its current.
    """

    detuning_bias: float = 0.08
    detuning_sines: float = 0.01
    detuning_wander: float = 0.01
    detuning_thermal: float = 0.02
    forward_wander_deg: float = 1.0
    forward_sines_deg: float = 0.05
    receiver_wander_deg: float = 1.0
    receiver_sines_deg: float = 0.05
    disturbance: float = 1e-4
    noise: float = 1e-4
    beam_loading: float = 0.25
    beam_phase_deg: float = -30.0

    def changed(self, assignments: Sequence[str]) -> "Conditions":
        """These conditions after each NAME=VALUE."""
        values = {}
        for assignment in assignments:
            name, _, text = (part.strip() for part in assignment.partition("="))
            if name not in asdict(self):
                names = ", ".join(field.name for field in fields(self))
                raise UserError(f"--set {assignment}: there is no {name!r}; choose from {names}")
            low = -180 if name == "beam_phase_deg" else 0
            high = 180 if name.endswith("_deg") else 1
            try:
                values[name] = float(text)
            except ValueError:
                raise UserError(f"--set {assignment}: write {name}=NUMBER") from None
            if not low <= values[name] <= high:
                unit = " half-bandwidth" if name.startswith("detuning") else ""
                raise UserError(f"--set {assignment}: it must be from {low} to {high}{unit}")
        return replace(self, **values)


class Case(NamedTuple):
    """One closed loop that every realization goes through."""

    observer: str
    beam: bool
    receiver_drift: bool = True


CASES = (
    *(Case(observer, beam) for beam in (False, True) for observer in OBSERVERS),
    *(Case(observer, beam, False) for beam in (False, True) for observer in OBSERVERS[:2]),
)
