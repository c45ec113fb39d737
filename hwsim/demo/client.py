"""What the demo sees: the same PVs as any other client."""

from typing import Any, NamedTuple

from caproto import CaprotoError, ChannelType
from caproto.threading.client import Context

from llrfdiag.hwsim import pvs
from llrfdiag.ioc.ca import Severity
from llrfdiag.ioc.pvs import HEADLINES

__all__ = ["Client", "Row"]

_TIMEOUT_S = 1.0
_TEXTS = ("STATE", "FAULT", "FAULT:FIRST")


class Row(NamedTuple):
    """One cavity. The values are those of `HEADLINES`, and None while INVALID."""

    cavity: str
    state: str
    fault: str
    first_fault: str
    severity: int
    text: str
    pulses: int
    values: list[float | None]
    truths: list[float | None]


class Client:
    """Reads rows and writes settings, for a caller that has set the address list."""

    def __init__(self, prefix: str, cavities: list[str]) -> None:
        self._prefix, self._cavities = prefix, cavities
        self._context = Context(timeout=_TIMEOUT_S)

    def rows(self) -> list[Row] | None:
        """Every cavity, or None while a server does not answer."""
        try:
            return [self._row(cavity) for cavity in self._cavities]
        except CaprotoError:
            return None

    def put(self, name: str, value: float) -> bool:
        """Write, and say whether the server answered."""
        try:
            self._context.get_pvs(name)[0].write([value])
        except CaprotoError:
            return False
        return True

    def close(self) -> None:
        """Let go of the servers."""
        self._context.disconnect(wait=False)

    def _row(self, cavity: str) -> Row:
        def read(prefix: str, suffix: str, form: Any = "time") -> Any:
            return self._context.get_pvs(f"{prefix}{cavity}:{suffix}")[0].read(data_type=form)

        def number(prefix: str, suffix: str) -> float | None:
            reply = read(prefix, suffix)
            return None if reply.metadata.severity == Severity.INVALID else float(reply.data[0])

        state, fault, first = (read(self._prefix, s, ChannelType.TIME_STRING) for s in _TEXTS)
        about = "FAULT:TEXT" if state.data[0] == b"Running" else "STATE:TEXT"
        return Row(
            cavity,
            state.data[0].decode(),
            fault.data[0].decode(),
            first.data[0].decode(),
            int(fault.metadata.severity),
            bytes(read(self._prefix, about).data).partition(b"\0")[0].decode(errors="replace"),
            int(read(self._prefix, "PULSES").data[0]),
            [number(self._prefix, suffix) for suffix in HEADLINES],
            [number(pvs.PREFIX, f"TRUE:{suffix}") for suffix in HEADLINES],
        )
