"""What libca has to say, in words that name the PV and the remedy."""

import ctypes
import logging
import re
from typing import Any

log = logging.getLogger(__name__)

# The statuses of caerr.h.
NORMAL = 1
_TOO_LARGE, _DISCONNECTED, _TWO_SERVERS, _UNRESPONSIVE = 72, 192, 200, 480
_DUPLICATE = re.compile(r'Channel: "(.*)", Connecting to: (.*), Ignored: (.*)')
# Of a PV's name, in that message.
_NAME_CHARACTERS = 64
_MOST_SAID = 1000

# libca reports these with no channel, only a name.
_on_two_servers: dict[str, str] = {}
_said: set[str] = set()


def refusal(libca: Any, status: int, size: int) -> str:
    """Why a source sends no value for a subscription. A whole update would have `size` bytes."""
    if status == _TOO_LARGE:
        return (
            "is larger than its source will send. Set EPICS_CA_MAX_ARRAY_BYTES to at least "
            f"{size} for that IOC, and for any gateway on the way"
        )
    return f"cannot be read: {libca.ca_message(status).decode()}. Check the record in its IOC"


def second_server(name: str) -> str:
    """Words that follow a PV's name if two servers have answered for it, and otherwise ""."""
    return _on_two_servers.get(name[:_NAME_CHARACTERS], "")


class _Exception(ctypes.Structure):
    """libca's exception_handler_args."""

    _fields_ = (
        ("user", ctypes.c_void_p),
        ("channel", ctypes.c_void_p),
        ("type", ctypes.c_long),
        ("count", ctypes.c_long),
        ("address", ctypes.c_void_p),
        ("status", ctypes.c_long),
        ("operation", ctypes.c_long),
        ("context", ctypes.c_char_p),
        ("file", ctypes.c_char_p),
        ("line", ctypes.c_uint),
    )


def _say(text: str) -> None:
    """Log a text once, however often a search brings it up."""
    if text not in _said and len(_said) < _MOST_SAID:
        _said.add(text)
        log.warning("%s", text)


def _exception(event: _Exception) -> None:
    from epics import ca

    context = (event.context or b"").decode(errors="replace")
    if event.status == _TWO_SERVERS and (found := _DUPLICATE.match(context)):
        name, taken, ignored = found.groups()
        _on_two_servers[name] = (
            f"is on two servers, and is read from {taken}, not {ignored}. Give one of them "
            "another name. If they are one IOC at two addresses, search at only one, with "
            "EPICS_CA_ADDR_LIST and EPICS_CA_AUTO_ADDR_LIST=NO"
        )
        _say(f"{name} {_on_two_servers[name]}")
    elif event.status not in (_DISCONNECTED, _UNRESPONSIVE):
        _say(f"Channel Access: {ca.libca.ca_message(event.status).decode()} ({context})")


# libca calls it for as long as any context lives.
ON_EXCEPTION = ctypes.CFUNCTYPE(None, _Exception)(_exception)
