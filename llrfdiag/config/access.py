"""`allow_writes`: the roles that a write can need, and the hosts that have each."""

import enum
from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter

from llrfdiag.config.values import KeyMistake


class Role(enum.StrEnum):
    """What a write can do. Whoever may calibrate may also operate."""

    # It leaves every zero and limit as it is.
    OPERATE = "operate"
    # It changes what counts as a fault, or what all clients are sent.
    CALIBRATE = "calibrate"


# Every host, none, or those named.
Hosts = bool | tuple[str, ...]
AllowWrites = Hosts | Mapping[Role, Hosts]


def _hosts(value: Any) -> Hosts:
    try:
        return TypeAdapter[Hosts](Hosts).validate_python(value)
    except ValueError:
        raise ValueError(f"expected true, false or a [list] of hosts, not {value!r}") from None


def read_allow_writes(value: Any) -> AllowWrites:
    """From what the file has. Raises ValueError."""
    if not isinstance(value, Mapping):
        return _hosts(value)
    by_role = {}
    for key, hosts in value.items():
        if key not in tuple(Role):
            raise KeyMistake(str(key), f"unknown key; the keys here are {', '.join(Role)}")
        try:
            by_role[Role(key)] = _hosts(hosts)
        except ValueError as error:
            raise KeyMistake(key, "has no value" if hosts is None else str(error)) from None
    return by_role
