"""Records that hold one number, state or short string."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llrfdiag.config.access import Role
from llrfdiag.ioc.records import elements
from llrfdiag.ioc.records.alarm import Limits, Severity
from llrfdiag.ioc.records.fields import CONVERSION, RAMP, SEVERITIES, Field, menu
from llrfdiag.ioc.records.record import PROPERTY, Record

_LIMIT_FIELDS = ("LOLO", "LOW", "HIGH", "HIHI")
_DEADBANDS = ("MDEL", "ADEL")
_LIMIT_SEVERITIES = {"LLSV": 2, "LSV": 1, "HSV": 1, "HHSV": 2}
_STATE_PREFIXES = "ZR ON TW TH FR FV SX SV EI NI TE EL TV TT FT FF"


def _number(written: list[Any]) -> float:
    try:
        (number,) = map(float, written)
    except ValueError:
        raise ValueError("it is not one number") from None
    if not math.isfinite(number):
        raise ValueError("it is not a finite number")
    return number


class _Number(Record):
    hysteresis = 0.0

    @property
    def fields_follow_value(self) -> bool:
        # Only an ao's OVAL does. Screens watch the limits of values that are posted all the time.
        return self.on_write is not None

    def differ(self, value: float, last: float, deadband: float) -> bool:
        if value != value and last != last:
            return deadband < 0
        return not abs(value - last) <= deadband

    def role_for(self, field: str) -> Role | None:
        # A deadband holds for all clients, and so can keep a value from the archiver.
        return Role.CALIBRATE if field in _DEADBANDS else super().role_for(field)

    def write(self, field: str, written: list[Any]) -> tuple[Any, object]:
        if field not in _DEADBANDS:
            return super().write(field, written)
        deadband = _number(written)
        setattr(self, field.lower(), deadband)
        for monitor in self.field_monitors:
            monitor.notify(0)
        return deadband, None

    def fields(self) -> Mapping[str, Field]:
        limits = self.properties.limits
        numbers = dict(zip(_LIMIT_FIELDS, limits or [0.0] * 4, strict=True))
        numbers.update(MDEL=self.mdel, ADEL=self.adel, HYST=self.hysteresis)
        if self.on_write:
            numbers["DRVL"], numbers["DRVH"] = self.properties.display
        return {
            **super().fields(),
            **self.display_fields(),
            **{name: (number, elements.DOUBLE, ()) for name, number in numbers.items()},
            **{name: menu(n if limits else 0, SEVERITIES) for name, n in _LIMIT_SEVERITIES.items()},
        }


class Analog(_Number):
    """An ai or ao. `on_limit` makes the alarm limits writable.

    It gets the field and the number, and calls `set_limits` or refuses by ValueError.
    Severity is never worked out here: whoever posts knows about hysteresis and confirmation.
    """

    types = ("ai", "ao")
    kind = elements.DOUBLE
    blank = math.nan
    on_limit: Callable[[str, float], object] | None = None

    def __init__(
        self, name: str, description: str, precision: int = 3, mdel: float = 0.0, **more: Any
    ) -> None:
        super().__init__(name, description, precision=precision, **more)
        self.mdel = mdel

    @property
    def limits(self) -> Limits | None:
        """The alarm limits in force."""
        return self.properties.limits

    def set_limits(self, limits: Limits, hysteresis: float | None = None) -> None:
        """Change the alarm limits, and tell the clients that watch properties or fields."""
        if hysteresis is not None:
            self.hysteresis = hysteresis
        events = 0 if limits == self.limits else PROPERTY
        self.properties = self.properties._replace(limits=limits)
        for monitor in self.monitors + self.field_monitors:
            monitor.notify(events)

    def parse(self, written: list[Any]) -> float:
        return _number(written)

    def role_for(self, field: str) -> Role | None:
        if field in _LIMIT_FIELDS:
            return Role.CALIBRATE if self.on_limit and self.limits else None
        return super().role_for(field)

    def write(self, field: str, written: list[Any]) -> tuple[Any, object]:
        if field not in _LIMIT_FIELDS:
            return super().write(field, written)
        assert self.on_limit is not None
        number = _number(written)
        return number, self.on_limit(field, number)

    def fields(self) -> Mapping[str, Field]:
        output = {**RAMP, "OVAL": (self.value, elements.DOUBLE, ())} if self.on_write else {}
        return {**super().fields(), **CONVERSION, **output}


class Integer(_Number):
    """A longin. A counter that outgrows 32 bits starts again from zero."""

    types = ("longin",)
    kind = elements.LONG

    def served(self) -> int:
        return int(self.value) if abs(self.value) < 2**31 else int(self.value) % 2**31


class Enum(Record):
    """An mbbi or mbbo, whose value is the index of a state."""

    types = ("mbbi", "mbbo")
    kind = elements.ENUM

    def __init__(
        self,
        name: str,
        description: str,
        states: Sequence[str] = ("Off", "On"),
        severities: Sequence[int] = (),
        **more: Any,
    ) -> None:
        if len(states) > 16 or any(len(state.encode()) > 25 for state in states):
            raise ValueError(f"{name}: Channel Access carries at most 16 states of 25 bytes")
        super().__init__(name, description, states=states, **more)
        self._severities = severities

    def served(self) -> int:
        return int(self.value)

    def parse(self, written: list[Any]) -> int:
        states = self.properties.states
        if len(written) == 1 and written[0] in states:
            return states.index(written[0])
        try:
            return range(len(states)).index(_number(written))  # type: ignore[arg-type]
        except ValueError:
            raise ValueError(f"the states are {', '.join(states)}") from None

    def state_fields(self) -> list[tuple[str, str]]:
        """For each possible state, the fields that hold its name and its severity."""
        return [(f"{prefix}ST", f"{prefix}SV") for prefix in _STATE_PREFIXES.split()]

    def fields(self) -> Mapping[str, Field]:
        fields = {**super().fields(), "RVAL": (self.served(), elements.LONG, ())}
        states, severities = dict(enumerate(self.properties.states)), self._severities
        for n, (name, severity) in enumerate(self.state_fields()):
            fields[name] = (states.get(n, ""), elements.STRING, ())
            level = severities[n] if n < len(severities) else Severity.NO_ALARM
            fields[severity] = menu(level, SEVERITIES)
        return fields


class Binary(Enum):
    """A bi or bo."""

    types = ("bi", "bo")
    # A bo's HIGH: how long it stays at 1, or 0 if it stays for good.
    hold_s = 0.0

    def state_fields(self) -> list[tuple[str, str]]:
        return [("ZNAM", "ZSV"), ("ONAM", "OSV")]

    def fields(self) -> Mapping[str, Field]:
        output = {"HIGH": (self.hold_s, elements.DOUBLE, ())} if self.on_write else {}
        return {**super().fields(), **output}


class String(Record):
    """A stringin. Clients see 39 bytes, or more through `.VAL$`."""

    types = ("stringin",)
    kind = elements.STRING
    blank = ""
