"""Where a PV Access structure keeps an input's samples, its time and its alarm.

A field is named by its path with dots, as in `value.pickup_i`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from p4p import Value

# How many updates a source may keep for us while we are busy. Its default is about four.
_QUEUE = 16
_MOST_LISTED = 12


class FieldLayout(NamedTuple):
    """The fields of one input. Those that the structure lacks are ""."""

    samples: str
    # The nearest of each, from the samples outwards: a group of records may have one for each.
    stamp: str
    severity: str
    units: str
    enumerated: bool


def _outwards(path: Sequence[str]) -> Iterator[str]:
    """What to put before a name at each level around a field, the innermost first."""
    for depth in reversed(range(len(path))):
        yield "".join(f"{name}." for name in path[:depth])


def request_for(paths: Iterable[Sequence[str]], beside: Sequence[str], pulsed: bool = False) -> str:
    """A pvRequest for these fields, and for those `beside` them at every level.

    A source skips the ones that it lacks, and need not send the rest of a large structure.
    With `pulsed`, a record is asked not to post a change of severity alone: EPICS base would mark
    the value as new.
    """
    fields = []
    for path in paths:
        fields += [".".join(path), *(level + name for level in _outwards(path) for name in beside)]
    return (
        f"field({','.join(dict.fromkeys(fields))})record[queueSize={_QUEUE}{',DBE=VALUE' * pulsed}]"
    )


def _members(value: Value, path: Sequence[str]) -> str:
    names = list((value[".".join(path)] if path else value).keys())
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)


def find_layout(value: Value, path: Sequence[str]) -> FieldLayout:
    """Raises ValueError, with words that follow the input's name."""
    held: Any = value
    for depth, name in enumerate(path):
        where = "/".join(path[:depth]) or "the PV"
        if not isinstance(held, Value):
            raise ValueError(f"does not exist: {where} is not a structure. End the name there")
        if not held.has(name):
            raise ValueError(
                f"does not exist: {where} has no field {name}. "
                f"Name one that it has: {_members(value, path[:depth])}"
            )
        held = held[name]
    # A record within a group is a structure of its own, around its value.
    if isinstance(held, Value) and held.has("value"):
        path, held = (*path, "value"), held["value"]
    enumerated = isinstance(held, Value) and held.has("index") and held.has("choices")
    if isinstance(held, Value) and not enumerated:
        raise ValueError(
            f"is a structure, not numbers. Name one of its fields after /{'/'.join(path)}/: "
            f"{_members(value, path)}"
        )

    def nearest(name: str, within: str = "") -> str:
        levels = (level for level in _outwards(path) if value.has(level + name + within))
        return next((level + name for level in levels), "")

    samples = ".".join(path) + ".index" * enumerated
    stamp = nearest("timeStamp", ".secondsPastEpoch")
    # The units of a whole structure cannot be those of each of its fields.
    units = f"{next(_outwards(path))}display.units" if path[-1] == "value" else ""
    units = units if units and value.has(units) else ""
    return FieldLayout(samples, stamp, nearest("alarm.severity"), units, enumerated)


def samples_of(held: Any) -> NDArray[Any]:
    """What a field holds as an array of numbers. Raises ValueError as `find_layout` does."""
    if held is None:
        return np.empty(0)
    if isinstance(held, np.ndarray) and held.dtype.kind in "iuf":
        return held
    try:
        # Numbers may be kept as strings, as over Channel Access.
        if np.asarray(held).dtype.kind in "iufU":
            return np.array(held, float, ndmin=1)
    except (ValueError, TypeError):
        pass
    first = held[0] if isinstance(held, list | np.ndarray) and len(held) else held
    kind = "structures" if isinstance(first, Value) else "text" if isinstance(first, str) else ""
    raise ValueError(f"holds {kind or 'booleans'}, not numbers. Name a field of numbers")
