"""The `linac` section: what the stations share, and the PV that says that the beam has tripped."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import BeforeValidator, Field

from llrfdiag.config.document import KeyPath
from llrfdiag.config.names import InputName
from llrfdiag.config.values import Section, Text, word
from llrfdiag.estimator.linac.layout import Group, Layout, Shares


class _GroupKeys(Section):
    shares: Annotated[Shares, BeforeValidator(word)]
    """What the group shares: `reference`, `cooling`, `modulator` or `rack`."""
    cavities: tuple[Text, ...]
    """Its two or more cavities. A cavity may be in several groups."""


class LinacKeys(Section):
    """The keys under `linac`."""

    trip_pv: InputName | None = None
    """A PV that saves a post-mortem when it turns non-zero, such as machine protection's."""
    groups: dict[Text, _GroupKeys] = Field(default_factory=dict)
    """Each group's name, with `shares` and `cavities` under it."""

    def mistakes(self, cavities: Sequence[str]) -> Iterator[tuple[KeyPath, str]]:
        """Where the groups disagree with the configuration's cavities, and how."""
        for name, group in self.groups.items():
            where = ("groups", name, "cavities")
            for member in group.cavities:
                if member not in cavities:
                    by_capitals = {it.upper(): it for it in cavities}
                    nearest = difflib.get_close_matches(member.upper(), by_capitals, 1)
                    hint = f"; did you mean {by_capitals[nearest[0]]}?" if nearest else ""
                    yield where, f"there is no cavity {member!r} under cavities{hint}"
                elif group.cavities.count(member) > 1:
                    yield where, f"{member} is listed twice"
            if len(group.cavities) < 2:
                yield where, f"it takes two cavities or more to share a {group.shares}"


@dataclass(frozen=True)
class Linac:
    """The machine as a whole. Every configuration has one."""

    layout: Layout
    trip_pv: str | None = None
    # Whether the configuration has the key `linac`. Without it, the linac raises no alarm.
    declared: bool = False


def resolve_linac(keys: LinacKeys | None, cavities: tuple[str, ...]) -> Linac:
    """`cavities` are in the file's order, which is the beam's. Each group takes that order too."""
    if keys is None:
        return Linac(Layout(cavities))
    groups = tuple(
        Group(name, group.shares, tuple(it for it in cavities if it in group.cavities))
        for name, group in keys.groups.items()
    )
    return Linac(Layout(cavities, groups), keys.trip_pv, declared=True)
