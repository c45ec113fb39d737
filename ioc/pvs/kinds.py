"""The description of a PV."""

import enum
from dataclasses import dataclass
from itertools import chain

from llrfdiag.config.access import Role
from llrfdiag.estimator.channels import AUXILIARY
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Location, Quantity

ALARM_STATES = ("OK", "Minor", "Major")
# By its name in a suffix: the auxiliary channel that a waveform, a value or a part needs.
_CHANNEL_OF = {name.upper(): name for name in AUXILIARY} | {
    it.pv: it.channel
    for it in chain[Quantity | Location](QUANTITIES.values(), Location)
    if it.channel
}


class Kind(enum.Enum):
    """What a PV holds."""

    FLOAT = "ai"
    COUNT = "longin"
    ENUM = "mbbi"
    BUTTON = "bo"
    SWITCH = "bo that stays"
    SETTING = "ao"
    STRING = "stringin"
    TEXT = "waveform of char"
    ARRAY = "waveform of float"
    INTEGERS = "waveform of long"


@dataclass(frozen=True)
class Pv:
    """One record."""

    suffix: str
    kind: Kind
    # The DESC field, which holds 39 characters.
    description: str
    units: str = ""
    precision: int = 0
    states: tuple[str, ...] = ()
    # The key of the number that it shows, or that it is a statistic or trace of.
    value: str = ""
    # Whether it is in the archiver's list.
    archived: bool = False
    # The most elements of an array, or characters of a text.
    length: int = 1
    # What a client needs to write its value. Without a role it is read-only.
    role: Role | None = None

    @property
    def writable(self) -> bool:
        """Whether clients write its value."""
        return self.role is not None

    @property
    def has_limits(self) -> bool:
        """Whether clients write its HIGH, HIHI, LOW and LOLO fields."""
        return any(it.pv == self.suffix for it in ALARMED)

    @property
    def channel(self) -> str:
        """The auxiliary channel without which it has nothing to tell of a cavity, or ""."""
        named = (it for name, it in _CHANNEL_OF.items() if f":{name}:" in f":{self.suffix}:")
        return next(named, "")


def enum_pv(suffix: str, description: str, states: tuple[str, ...] = ALARM_STATES) -> Pv:
    """One of several states. Each change is archived."""
    return Pv(suffix, Kind.ENUM, description, states=states, archived=True)


def text_pv(suffix: str, description: str, *, archived: bool = False, length: int = 1024) -> Pv:
    """A text too long for a string. Whoever posts it says which posts the archiver gets."""
    return Pv(suffix, Kind.TEXT, description, archived=archived, length=length)


def button_pv(suffix: str, description: str, action: str, role: Role) -> Pv:
    """An action that a write of 1 starts."""
    return Pv(suffix, Kind.BUTTON, description, states=("Idle", action), role=role)
