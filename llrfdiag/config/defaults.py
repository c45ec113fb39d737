"""Laying a cavity's own keys over `defaults`."""

from collections.abc import Mapping
from typing import Any

from llrfdiag.config.inputs import FORMS, SOURCE_KEYS
from llrfdiag.estimator.channels import AUXILIARY, AWAITED

# Ways to say the same thing. A cavity that uses one does not inherit another.
_ALTERNATIVES = (FORMS, (("loaded_q",), ("half_bandwidth_hz",)), (("tolerance_s",), ("mask",)))


def _names_arrays(channel: Any) -> bool:
    return isinstance(channel, Mapping) and any(key in channel for key in SOURCE_KEYS)


def _displaced(base: Mapping[str, Any], own: Mapping[str, Any]) -> set[str]:
    keys: set[str] = set()
    for ways in _ALTERNATIVES:
        known = {key for way in ways for key in way}
        for given in (key for key in known if own.get(key) is not None):
            # A key keeps only its partners: `power` replaces `amplitude`, and keeps either phase.
            keys |= known - {key for way in ways if given in way for key in way}
    if "by" in own and str(own["by"]).lower() != str(base.get("by", "timestamp")).lower():
        keys.update(("tolerance_s", "mask"))
    # An auxiliary channel may have arrays of its own beside a packed one, unless that holds it.
    listed = own.get("channels", base.get("channels"))
    names = [str(name).lower() for name in listed] if isinstance(listed, list | tuple) else []
    held = [name for name in AUXILIARY if name in names]
    if own.get("packed") or (held and "channels" in own):
        keys.update(name for name in (*AWAITED, *held) if _names_arrays(base.get(name)))
    elif any(_names_arrays(own.get(name)) for name in AWAITED):
        keys.update(("packed", "channels"))
    return keys


def overlay(base: Any, own: Any) -> Any:
    """`own` laid over `base`, key by key at every depth."""
    if not isinstance(base, Mapping) or not isinstance(own, Mapping):
        return own
    displaced = _displaced(base, own)
    kept = {key: value for key, value in base.items() if key not in displaced}
    merged = kept | {key: overlay(kept.get(key), value) for key, value in own.items()}
    # These are the user's own names, of which none stands for another.
    if all(isinstance(it.get("context"), Mapping) for it in (base, own)):
        merged["context"] = {**base["context"], **own["context"]}
    return merged
