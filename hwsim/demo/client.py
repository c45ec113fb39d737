"""What the demo sees: the same PVs as any other client."""

from typing import Any, NamedTuple

from caproto import CaprotoError, ChannelType
from caproto.threading.client import Context

from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.ioc.records import Severity

_TIMEOUT_S = 1.0
_TEXTS = ("STATE", "FAULT", "FAULT:FIRST")
_LINAC_TEXTS = {"Common cause": "COMMON:TEXT", "Beam phase": "BEAM:TEXT", "Last trip": "TRIP:TEXT"}


class Row(NamedTuple):
    """One cavity. The values are the last second's means of `HEADLINES`, and None while INVALID.

    Each truth is the mean over the same pulses as its value, and None if that is not known.
    """

    cavity: str
    state: str
    fault: str
    first_fault: str
    severity: int
    text: str
    pulses: int
    values: list[float | None]
    truths: list[float | None]
    detuning_sigma_hz: float | None


class DemoClient:
    """Reads rows and writes settings, for a caller that has set the address list."""

    def __init__(self, prefix: str, cavities: list[str]) -> None:
        self._prefix, self._cavities = prefix, cavities
        self._context = Context(timeout=_TIMEOUT_S)
        self._pairs: dict[str, tuple[float, float]] = {}

    def rows(self) -> list[Row] | None:
        """Every cavity, or None while a server does not answer."""
        try:
            return [self._row(cavity) for cavity in self._cavities]
        except CaprotoError:
            return None

    def linac(self) -> dict[str, str]:
        """What the IOC says of the linac, by heading. It is empty while the IOC does not answer."""
        prefix = f"{self._prefix}{LINAC}:"
        try:
            texts = {title: self._text(prefix + suffix) for title, suffix in _LINAC_TEXTS.items()}
        except CaprotoError:
            return {}
        return {title: text for title, text in texts.items() if text}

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

    def _read(self, name: str, form: Any = "time") -> Any:
        return self._context.get_pvs(name)[0].read(data_type=form)

    def _text(self, name: str) -> str:
        return bytes(self._read(name).data).partition(b"\0")[0].decode(errors="replace")

    def _pair(self, cavity: str, suffix: str) -> tuple[float | None, float | None]:
        """An estimate and the truth of the same pulses, which has the same timestamp."""
        name = f"{self._prefix}{cavity}:{suffix}"
        estimate, truth = self._read(name), self._read(f"{pvs.PREFIX}{cavity}:MATCHED:{suffix}")
        value, before = float(estimate.data[0]), self._pairs.pop(name, None)
        if estimate.metadata.severity == Severity.INVALID:
            return None, None
        if truth.metadata.severity == Severity.INVALID:
            return value, None
        if truth.metadata.timestamp != estimate.metadata.timestamp:
            # The truth follows its estimate by a moment, in which the pair before still holds.
            return before or (value, None)
        self._pairs[name] = value, float(truth.data[0])
        return self._pairs[name]

    def _row(self, cavity: str) -> Row:
        ioc = f"{self._prefix}{cavity}:"
        state, fault, first = (self._read(ioc + s, ChannelType.TIME_STRING) for s in _TEXTS)
        about = "FAULT:TEXT" if state.data[0] == b"Running" else "STATE:TEXT"
        pairs = [self._pair(cavity, f"{suffix}:MEAN") for suffix in HEADLINES]
        sigma = self._read(ioc + "DETUNING:SIGMA")
        return Row(
            cavity,
            state.data[0].decode(),
            fault.data[0].decode(),
            first.data[0].decode(),
            int(fault.metadata.severity),
            self._text(ioc + about),
            int(self._read(ioc + "PULSES").data[0]),
            [value for value, _ in pairs],
            [truth for _, truth in pairs],
            None if sigma.metadata.severity == Severity.INVALID else float(sigma.data[0]),
        )
