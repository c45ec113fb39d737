"""How the stations stand along the beam, and what they share."""

import enum
from typing import NamedTuple

# The station of the linac's events, and the first part of its PVs' names.
LINAC = "LINAC"


class Shares(enum.StrEnum):
    """What the stations of a group have in common."""

    REFERENCE = "reference"
    COOLING = "cooling"
    MODULATOR = "modulator"
    RACK = "rack"


class Group(NamedTuple):
    """Stations that one cause can move together."""

    name: str
    shares: Shares
    cavities: tuple[str, ...]


class Layout(NamedTuple):
    """`cavities` are in the beam's order. A cavity may be in several groups."""

    cavities: tuple[str, ...]
    groups: tuple[Group, ...] = ()
