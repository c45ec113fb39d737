"""A record's value or field as a normative type, laid out as EPICS base's own server does it."""

import functools
import math
import re
from typing import Any

from p4p import Type, Value
from p4p.nt import NTEnum, NTScalar, NTTable

from llrfdiag.ioc.records import AlarmStatus, Severity, StringTable, Text, Waveform, elements
from llrfdiag.ioc.transports.ca.channel import CaChannel

_CODES = {
    elements.SHORT: "h",
    elements.FLOAT: "f",
    elements.CHAR: "B",
    elements.LONG: "i",
    elements.DOUBLE: "d",
}
# PV Access has only a few kinds of alarm, and takes a record's STAT as the alarm's message.
_ALARM_KINDS = (
    "READ WRITE HIHI HIGH LOLO LOW STATE COS HWLIMIT",  # Of the device,
    "COMM TIMEOUT UDF",  # the driver,
    "CALC SCAN LINK SOFT BAD_SUB",  # the record,
    "DISABLE SIMM READ_ACCESS WRITE_ACCESS",  # and the database.
)
_ALARMS: dict[int, tuple[int, str]] = {AlarmStatus.NO_ALARM: (0, "")} | {
    AlarmStatus[it]: (kind, it)
    for kind, names in enumerate(_ALARM_KINDS, 1)
    for it in names.split()
}
_FORMS = ["Default", "String", "Binary", "Decimal", "Hex", "Exponential", "Engineering"]
# In the order of `Limits`.
_LIMITS = (
    ("lowAlarm", Severity.MAJOR),
    ("lowWarning", Severity.MINOR),
    ("highWarning", Severity.MINOR),
    ("highAlarm", Severity.MAJOR),
)
_DESCRIPTION = [("display", ("S", None, [("description", "s")]))]


@functools.cache
def _type(code: str) -> Type:
    if code == "enum":
        return NTEnum.buildType(extra=_DESCRIPTION)
    if code == "s":
        return NTScalar.buildType(code, extra=_DESCRIPTION)
    return NTScalar.buildType(code, display=True, control=True, valueAlarm=True, form=True)


def _column_field(label: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", label.lower(), flags=re.ASCII)


def _text(text: str) -> bytes:
    """A file's name need not be valid Unicode, and clients take only that."""
    return text.encode(errors="replace")


class Structure:
    """What goes out for one channel. Text is a string of any length, never an array of bytes."""

    def __init__(self, channel: CaChannel) -> None:
        self._channel, record, field = channel, channel.record, channel.field
        self._columns: list[str] = []
        self._code = _CODES.get(channel.kind, "enum" if channel.kind == elements.ENUM else "s")
        if channel.long_string or (field == "VAL" and isinstance(record, Text)):
            self._code = "s"
        elif field == "VAL" and isinstance(record, Waveform):
            self._code = "a" + self._code
        if field == "VAL" and isinstance(record, StringTable):
            self._columns = list(map(_column_field, record.columns))
            table = NTTable.buildType([(name, "as") for name in self._columns])
            self._value = Value(table, {"labels": list(record.columns)})
            self._value["descriptor"] = record.description
        else:
            self._value = Value(_type(self._code), {"display.description": record.description})
        self._alarm: tuple[int, int] | None = None
        self._properties: elements.Properties | None = None

    def now(self) -> Value:
        """The present state. The first is whole; later ones mark only what may have changed."""
        value = self._value
        if self._alarm is not None:
            value.unmark()
        held, _, severity, status, time_ns, properties = self._channel.reading()
        self._set_value(held)
        seconds, nanoseconds = divmod(time_ns, 10**9)
        value["timeStamp.secondsPastEpoch"], value["timeStamp.nanoseconds"] = seconds, nanoseconds
        if (severity, status) != self._alarm:
            self._alarm = severity, status
            value["alarm.severity"] = int(severity)
            value["alarm.status"], value["alarm.message"] = _ALARMS[status]
        if properties != self._properties:
            self._properties = properties
            self._describe(properties)
        return value

    def _set_value(self, held: Any) -> None:
        if self._columns:
            for index, name in enumerate(self._columns):
                self._value[f"value.{name}"] = [_text(row[index]) for row in held]
        elif self._code == "s":
            is_text = isinstance(held, str)
            self._value["value"] = _text(held) if is_text else bytes(held).partition(b"\0")[0]
        else:
            self._value["value.index" if self._code == "enum" else "value"] = held

    def _describe(self, properties: elements.Properties) -> None:
        value = self._value
        if self._code == "enum":
            value["value.choices"] = list(properties.states)
        if self._code in ("enum", "s"):
            return
        units, precision, (lowest, highest), limits, _ = properties
        value["display.units"], value["display.precision"] = units, precision
        value["display.form"] = {"index": 0, "choices": _FORMS}
        for part in ("display", "control"):
            value[f"{part}.limitLow"], value[f"{part}.limitHigh"] = lowest, highest
        # NaN says that there is no limit. A whole number cannot, and has 0.
        none = math.nan if self._code[-1] in "fd" else 0
        value["valueAlarm.active"] = limits is not None
        for (name, severity), limit in zip(_LIMITS, limits or [none] * 4, strict=True):
            value[f"valueAlarm.{name}Limit"] = limit
            value[f"valueAlarm.{name}Severity"] = int(severity) if limits else 0


def written_in(put: Value) -> list[Any]:
    """What a client's put sets, as `Record.put` takes it. Raises ValueError if it is no value."""
    field = "value.index" if put.has("value.index") else "value"
    if not put.changed(field):
        raise ValueError(f"it does not set {field}; a limit is a field of its own, such as .HIGH")
    return [put[field]]
