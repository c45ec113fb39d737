"""Which keys of new cavities go under `defaults`, and which each has to keep for itself.

Whether a cavity can do without a key is asked of the loader, so that units, alternatives and
{name} mean here what they mean to the IOC.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import TypeAdapter, ValidationError

from llrfdiag.commissioning.discovery import Discovery
from llrfdiag.config import ChannelInput, Match, config_from_dict
from llrfdiag.config.inputs import SOURCE_KEYS
from llrfdiag.config.names import with_name
from llrfdiag.config.timing import full_key
from llrfdiag.errors import UserError
from llrfdiag.estimator import tuning
from llrfdiag.estimator.channels import CHANNELS

Keys = dict[str, Any]
_Path = tuple[str, ...]

# Edges and delays that are this near are the same: half of the least that an edge may miss by.
_SAME_SAMPLES = tuning.FEWEST_SAMPLES // 2
# The field nears its level slowly, so the flattop's start is known only to this share of the fill.
_SAME_FILL = 0.05
# Rates that are this near differ only by the jitter of their timestamps.
_SAME_RATE = 0.02
# A limit is proposed to two digits.
_SAME_LIMIT = 0.05
# These are of one cavity, even where others have them alike by chance.
_INDIVIDUAL = ("half_bandwidth_hz", "limits")
# What is found of a channel beside its arrays, with the value that holds if it is not written.
_ADJUSTMENTS = {"conjugate": False, "delay_samples": 0, "static": False, "column": None}
# These times in `defaults` mean nothing in a pulse that starts or ends elsewhere.
_OF_THE_PULSE = (("timing_s", "beam_on"), ("timing_s", "beam_off"), ("open_loop_s",))
_EDGES = (("timing_s", "rf_on"), ("timing_s", "rf_off"))
_FLATTOP, _LIMIT = ("timing_s", "flattop"), ("limits", "detuning_hz")


def match_keys(match: Match) -> Keys:
    """What stands under `match` for a rule."""
    key = "mask" if match.by == "pulse_id" else "tolerance_s"
    return {"by": match.by, key: getattr(match, key)}


def cavity_keys(found: Discovery, match: Match | None, templates: Mapping[str, str]) -> Keys:
    """All that was found of a cavity. `templates` has each array's name as it is to be written."""
    assert found.cavity
    cavity = found.cavity
    keys = {
        "sample_period_s": cavity.sample_period_s,
        "half_bandwidth_hz": cavity.half_bandwidth_hz,
        "circulator": cavity.circulator,
        "repetition_hz": found.repetition_hz,
        "timing_s": {key: getattr(cavity.timing_s, key) for key in ("rf_on", "flattop", "rf_off")},
        "inputs": {
            channel: {k: templates.get(v, v) if k in SOURCE_KEYS else v for k, v in each.items()}
            for channel, each in found.inputs.items()
        },
        "match": match and match_keys(match),
        "limits": found.limits or None,
    }
    return {key: value for key, value in keys.items() if value is not None}


def _flat(keys: Mapping[str, Any], where: _Path = ()) -> Iterator[tuple[_Path, Any]]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _flat(value, (*where, key))
        else:
            yield (*where, key), value


def _nested(flat: Mapping[_Path, Any]) -> Keys:
    keys: Keys = {}
    for (*groups, last), value in flat.items():
        inner = keys
        for group in groups:
            inner = inner.setdefault(group, {})
        inner[last] = value
    return keys


def _at(keys: Any, path: _Path) -> Any:
    for key in path:
        keys = keys.get(key) if isinstance(keys, Mapping) else None
    return keys


def _near(path: _Path, value: Any, found: Any, cavity: Keys) -> bool:
    """Whether a value will do for what was found, of the cavity that has these keys."""
    if not (isinstance(value, int | float) and isinstance(found, int | float)):
        return bool(value == found)
    timing, within = cavity["timing_s"], 0.0
    if path[0] == "timing_s":
        within = (_SAME_SAMPLES + 0.5) * cavity["sample_period_s"]
        if path == _FLATTOP:
            within = max(within, _SAME_FILL * (timing["flattop"] - timing["rf_on"]))
    elif path[-1] == "delay_samples":
        within = _SAME_SAMPLES
    elif path == ("repetition_hz",):
        within = _SAME_RATE * found
    elif path[:2] == _LIMIT:
        within = _SAME_LIMIT * found
    return math.isclose(value, found, abs_tol=within)


def shared(cavities: Sequence[Keys]) -> Keys:
    """The `defaults` for these cavities: each value that will do for more than half of them."""

    def of_most(path: _Path) -> Any:
        values = [_at(each, path) for each in cavities]
        given = [it for it in values if it is not None]
        if all(isinstance(it, int | float) for it in given):
            # The middle one is tried first.
            middle = sorted(given)[(len(given) - 1) // 2] if given else 0
            given.sort(key=lambda it: abs(it - middle))
        for value in given:
            pairs = zip(values, cavities, strict=True)
            if 2 * sum(_near(path, value, found, each) for found, each in pairs) > len(cavities):
                return value
        return None

    flat: dict[_Path, Any] = {}
    for path in dict.fromkeys(path for each in cavities for path, _ in _flat(each)):
        if path[0] not in _INDIVIDUAL and (value := of_most(path)) is not None:
            flat[path] = value
    return _nested(flat)


def _stated(keys: Keys) -> dict[_Path, Any]:
    """The keys, and beside them those that keep `defaults` from adding what was not found."""
    keys = copy.deepcopy(keys)
    for name in CHANNELS:
        channel = keys["inputs"].setdefault(name, None)
        for key, value in _ADJUSTMENTS.items() if channel else ():
            channel.setdefault(key, value)
    if "limits" in keys:
        keys["limits"].setdefault("working_point_hz", 0)
    return dict(_flat(keys)) | {("circulator",): keys.get("circulator")}


def _resolved(defaults: Mapping[str, Any], name: str, own: Mapping[_Path, Any]) -> dict[_Path, Any]:
    """What the IOC would make of a cavity's own keys. Raises UserError."""
    data = {"defaults": defaults, "cavities": {name: _nested(own)}}
    config = config_from_dict(data).cavities[name]
    band = config.limits["detuning_hz"]
    centre_hz = (band.high + band.low) / 2
    widths_hz = {"minor": band.high - centre_hz, "major": band.hihi - centre_hz}
    keys = dataclasses.asdict(config.cavity) | {
        "repetition_hz": config.repetition_hz,
        "inputs": {row: each.model_dump() for row, each in config.inputs.by_channel.items()},
        "match": config.match,
        "limits": {"detuning_hz": widths_hz, "working_point_hz": centre_hz},
    }
    followed = {tuple(full_key(key).split(".")): rule for key, rule in config.follows.items()}
    return dict(_flat(keys)) | followed


def _fewest(
    defaults: Mapping[str, Any], name: str, own: dict[_Path, Any], keys: Keys
) -> dict[_Path, Any]:
    """`own` without each key that `defaults` gives as well. Raises UserError."""
    wanted = _resolved(defaults, name, own)
    for path in list(own):
        fewer = {it: value for it, value in own.items() if it != path}
        try:
            given = _resolved(defaults, name, fewer)
        except UserError:
            continue
        if all(_near(it, given.get(it), wanted.get(it), keys) for it in given | wanted):
            own = fewer
    return own


def own_keys(defaults: Mapping[str, Any], name: str, keys: Keys) -> Keys:
    """What a cavity needs beside the `shared` keys to be as it was found. Raises UserError."""
    return _nested(_fewest(defaults, name, _stated(keys), keys))


def appended_keys(defaults: Mapping[str, Any], name: str, keys: Keys) -> tuple[Keys, list[str]]:
    """As `own_keys` beside a user's `defaults`, and sentences on what it takes from those.

    What the user has decided goes before what is only proposed.
    """
    own = _stated(keys) | dict.fromkeys(_OF_THE_PULSE)
    # The times stay together if one follows a PV, since it may count from another.
    followed = {path[0] for path, _ in _flat(defaults) if path[-1] == "pv"}
    decided = [
        path
        for path in _stated(keys)
        if (path[0] in followed or path == _LIMIT) and _at(defaults, path) is not None
    ]
    own = {path: value for path, value in own.items() if path not in decided}
    own = _fewest(defaults, name, own, keys)
    if not own.keys() & set(_EDGES):
        own = {path: value for path, value in own.items() if path not in _OF_THE_PULSE}
        if _FLATTOP in own and _at(defaults, _FLATTOP) is not None:
            # A flattop that starts later was chosen so, such as to wait for the beam.
            fewer = {path: value for path, value in own.items() if path != _FLATTOP}
            later = _resolved(defaults, name, fewer)[_FLATTOP]
            if later > own[_FLATTOP]:
                own, decided = fewer, [*decided, _FLATTOP]
    _resolved(defaults, name, own)

    found = {path[:length] for path in _stated(keys) for length in (1, 2)}
    others = [
        path[: 1 + (path[0] in ("timing_s", "limits"))]
        for path, value in _flat(defaults)
        if value is not None and path[0] not in ("inputs", "match", "loaded_q")
    ]
    groups = {
        "From defaults it takes {}, in place of what was found.": decided,
        "From defaults it also takes {}. Check that this holds for it.": [
            path for path in dict.fromkeys(others) if path not in found and path not in own
        ],
        "It goes without {} of defaults, which these pulses do not bear out.": [
            path for path, value in own.items() if value is None
        ],
    }
    notes = [text.format(", ".join(map(".".join, it))) for text, it in groups.items() if it]
    return _nested(own), notes


def usual_channels(
    defaults: Mapping[str, Any], name: str, arrays: Mapping[str, Sequence[str]]
) -> dict[str, ChannelInput]:
    """How `defaults` reads each channel of a cavity, where it names these same arrays."""
    usual = {}
    for channel, names in arrays.items():
        keys = _at(defaults, ("inputs", channel)) or {}
        with contextlib.suppress(ValidationError):
            given = {k: with_name(v, name) if k in SOURCE_KEYS else v for k, v in keys.items() if v}
            if set((read := ChannelInput.model_validate(given)).sources) == set(names):
                usual[channel] = read
    return usual


def usual_circulator(defaults: Mapping[str, Any]) -> bool | None:
    """What `defaults` says of a circulator."""
    with contextlib.suppress(ValidationError):
        return TypeAdapter(bool).validate_python(defaults.get("circulator"))
    return None
