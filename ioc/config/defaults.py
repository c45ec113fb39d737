"""Laying a cavity's own keys over `defaults`."""

from collections.abc import Mapping
from typing import Any

from llrfdiag.estimator.model import CHANNELS
from llrfdiag.ioc.config.inputs import FORMS

__all__ = ["overlay"]

# Ways to say the same thing. A cavity that uses one does not inherit another.
_ALTERNATIVES = (FORMS, (("loaded_q",), ("half_bandwidth_hz",)), (("tolerance_s",), ("mask",)))
_SOURCE_KEYS = {key for form in FORMS for key in form}


def _names_arrays(channel: Any) -> bool:
    return isinstance(channel, Mapping) and not _SOURCE_KEYS.isdisjoint(channel)


def _displaced(base: Mapping[str, Any], own: Mapping[str, Any]) -> set[str]:
    keys: set[str] = set()
    for ways in _ALTERNATIVES:
        chosen = [way for way in ways if any(own.get(key) is not None for key in way)]
        if chosen:
            keys.update(key for way in ways if way not in chosen for key in way)
    if "by" in own and str(own["by"]).lower() != str(base.get("by", "timestamp")).lower():
        keys.update(("tolerance_s", "mask"))
    if own.get("packed"):
        keys.update(name for name in CHANNELS if _names_arrays(base.get(name)))
    elif any(_names_arrays(own.get(name)) for name in CHANNELS):
        keys.update(("packed", "channels"))
    return keys


def overlay(base: Any, own: Any) -> Any:
    """`own` laid over `base`, key by key at every depth."""
    if not isinstance(base, Mapping) or not isinstance(own, Mapping):
        return own
    displaced = _displaced(base, own)
    kept = {key: value for key, value in base.items() if key not in displaced}
    return kept | {key: overlay(kept.get(key), value) for key, value in own.items()}
