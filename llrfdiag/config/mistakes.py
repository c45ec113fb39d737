"""Turning the schema's complaints into a file, a line and a way to mend it."""

import difflib
import functools
import re
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from llrfdiag.config.document import NAMED, KeyPath
from llrfdiag.config.inputs import SOURCE_KEYS
from llrfdiag.config.schema import TopKeys
from llrfdiag.config.timing import PERIOD, TIMES
from llrfdiag.config.values import KeyMistake, Section
from llrfdiag.errors import UserError
from llrfdiag.estimator.channels import CHANNELS

_MAX_REPORTED = 10
_CAVITY: KeyPath = ("cavities", "*")
_INPUTS, _TIMING = (*_CAVITY, "inputs"), (*_CAVITY, "timing_s")
# What people write to switch something off.
_SWITCHES = ("enabled", "enable", "disabled", "disable", "active", "service", "in_service")
_NO_SWITCH = (
    "unknown key; to do without a cavity, comment it out. To keep measuring it without alarms, "
    "put it out of service with its SERVICE PV"
)
_PLACES: dict[KeyPath, str] = {
    (): "at the top level",
    _CAVITY: "in a cavity or in defaults",
    **{(*_INPUTS, it): "under a channel of inputs, such as pickup" for it in CHANNELS},
    **{(*_TIMING, it): "under the time that follows a PV, such as rf_off" for it in TIMES},
    ("linac", "groups", "*"): "in one of linac.groups",
}
_KINDS: dict[type, str] = {dict: "a group of keys", list: "a list"}
_EXPECTED = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "model": "a group of keys",
    "dict": "a group of keys",
    "tuple": "a [list]",
}


def _sections(section: type[Section], where: KeyPath) -> Iterator[tuple[KeyPath, list[str]]]:
    """Each group of keys in the schema, with "*" in place of a cavity's or a group's name."""
    yield where, list(section.model_fields)
    for key, field in section.model_fields.items():
        for kind in typing.get_args(field.annotation) or (field.annotation,):
            if isinstance(kind, type) and issubclass(kind, Section):
                inner = (*where, key)
                yield from _sections(kind, (*inner, "*") if inner in NAMED else inner)


@functools.cache
def is_known_key(key: str) -> bool:
    """Whether any section has this key."""
    return any(key in keys for _, keys in _sections(TopKeys, ()))


def _means_the_same(key: str, parent: KeyPath, home: KeyPath) -> bool:
    """Whether a key under `parent` would do under `home` what its writer is likely to want.

    A wrong indent moves a key up or down. In a section beside its own, it is another word.
    """
    above, below = parent[: len(home)] == home, home[: len(parent)] == parent
    # Such words as scale, offset, power and q mean something else further from their section.
    if home[-1:] == (PERIOD,) or home[:-1] == _TIMING:
        return home[:-1] == parent == _TIMING
    if home[:-1] == _INPUTS:
        return parent == _INPUTS or (parent == _CAVITY and key not in SOURCE_KEYS)
    return above or below or parent == _CAVITY


def _misplaced(key: str, parent: KeyPath, sections: Mapping[KeyPath, list[str]]) -> str:
    """Where a key of another section belongs, or ""."""
    if key in _SWITCHES and parent != ("captures",):
        return _NO_SWITCH if parent == _CAVITY else "unknown here; only captures has such a switch"
    homes = [it for it in sections if key in sections[it] and _means_the_same(key, parent, it)]
    if not homes:
        return ""
    home = max(homes, key=len)
    reach = ", where it holds for every cavity" * (parent[:2] == _CAVITY != home[:2])
    return f"unknown here; it belongs {_PLACES.get(home) or f'under {home[-1]}'}{reach}"


def _unknown_key(where: KeyPath) -> str:
    key = str(where[-1])
    sections = dict(_sections(TopKeys, ()))
    parent = tuple("*" if where[:depth] in NAMED else it for depth, it in enumerate(where[:-1]))
    if re.fullmatch(r"\d+(e[-+]?\d+)?", key):
        return "unknown key; write numbers with a decimal point, not a comma"
    if ":" in key:
        return "unknown key; put a space after the colon"
    if hint := _misplaced(key, parent, sections):
        return hint
    keys = sections[parent]
    nearest = [k for k in keys if k.startswith(key)] or difflib.get_close_matches(key, keys, 1, 0.5)
    # A key that is spelt right for another section is no slip of the pen.
    if nearest and not is_known_key(key):
        return f"unknown key; did you mean {nearest[0]!r}?"
    return f"unknown key; the keys here are {', '.join(keys)}"


def _describe(error: ErrorDetails) -> tuple[KeyPath, str]:
    where, kind, given = error["loc"], error["type"], error["input"]
    if kind in ("extra_forbidden", "invalid_key"):
        return where, _unknown_key(where)
    if kind == "missing":
        return where[:-1], f"{where[-1]} is missing"
    if given is None:
        return where, "has no value"
    if kind == "value_error":
        cause = error["ctx"]["error"]
        return (*where, cause.key) if isinstance(cause, KeyMistake) else where, str(cause)
    shown = _KINDS.get(type(given), repr(given)[:60])
    if expected := _EXPECTED.get(kind.partition("_")[0]):
        return where, f"expected {expected}, not {shown}"
    return where, f"{error['msg'].replace('Input should', 'must')}, not {shown}"


class Mistakes:
    """Words mistakes for one source, whose keys are on the given lines."""

    def __init__(self, source: str, lines: Mapping[KeyPath, int]) -> None:
        self._source = source
        self._lines = lines

    def _locate(self, where: KeyPath) -> tuple[KeyPath, int]:
        """Where a key was written: in its cavity or in defaults, else where its section starts."""
        for length in range(len(where), 0, -1):
            if where[:length] in self._lines:
                return where, self._lines[where[:length]]
            inherited = ("defaults", *where[2:length])
            if where[0] == "cavities" and length > 2 and inherited in self._lines:
                return ("defaults", *where[2:]), self._lines[inherited]
        return where, 0

    def _line(self, where: KeyPath, message: str) -> str:
        where, line = self._locate(where)
        key = ".".join(part for part in where if isinstance(part, str))
        return f"{self._source}{f':{line}' if line else ''}: {f'{key}: ' if key else ''}{message}"

    def at(self, where: tuple[Any, ...], message: str) -> UserError:
        """One mistake."""
        return UserError(self._line(where, message))

    def of(self, failure: ValidationError) -> UserError:
        """All that the schema found. A mistake in defaults is said once, not for each cavity."""
        errors = failure.errors()
        # A misspelt key also makes the right one missing, which is no second mistake.
        if any(error["type"] == "extra_forbidden" for error in errors):
            errors = [error for error in errors if error["type"] != "missing"]
        lines = list(dict.fromkeys(self._line(*_describe(error)) for error in errors))
        more = len(lines) - _MAX_REPORTED
        return UserError("\n".join(lines[:_MAX_REPORTED] + [f"and {more} more"] * (more > 0)))
