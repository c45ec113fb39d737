"""What a name that a client asks for stands for: a record's value, or one of its fields."""

from collections.abc import Mapping
from typing import Any

from llrfdiag.ioc.records import elements
from llrfdiag.ioc.records.arrays import characters
from llrfdiag.ioc.records.record import Record
from llrfdiag.ioc.transports.ca import dbr

__all__ = ["FIELDS_IN_THE_VALUES_UNITS", "CaChannel", "find_channel"]

_LONG_STRING_BYTES = 256
FIELDS_IN_THE_VALUES_UNITS = {"LOLO", "LOW", "HIGH", "HIHI", "LOPR", "HOPR", "DRVL", "DRVH"}
FIELDS_IN_THE_VALUES_UNITS |= {"MDEL", "ADEL", "HYST", "OVAL"}


class CaChannel:
    """One field of a record; with `long_string`, a string field as characters (`NAME$`)."""

    __slots__ = ("field", "kind", "long_string", "record")

    def __init__(self, record: Record, field: str, kind: int, long_string: bool) -> None:
        self.record = record
        self.field = field
        self.kind = elements.CHAR if long_string else kind
        self.long_string = long_string

    @property
    def name(self) -> str:
        """The name for the log."""
        return self.record.name + ("" if self.field == "VAL" else f".{self.field}")

    @property
    def length(self) -> int:
        """The most elements that it can hold."""
        if self.long_string:
            return _LONG_STRING_BYTES
        return self.record.length if self.field == "VAL" else 1

    @property
    def writable(self) -> bool:
        """Whether a client that may write at all may write this."""
        return not self.long_string and self.record.field_writable(self.field)

    def prepare(self) -> None:
        """Bring a value that no display watches up to date."""
        record = self.record
        if self.field not in ("VAL", "NORD"):
            return
        if not record.monitors:
            record.prepare()
        elif record.refresh and not record.displayed:
            record.refresh()

    def field_value(self) -> Any:
        """The present value of a field other than VAL."""
        return self.record.fields()[self.field][0]

    def encode(self, dbr_type: int, count: int) -> tuple[bytes, int]:
        """The present value as a payload, and its element count."""
        record = self.record
        if dbr_type == dbr.CLASS_NAME:
            return record.record_type.encode().ljust(40, b"\0"), 1
        if self.field == "VAL":
            value, properties = record.served(), record.properties
            severity, status = record.severity, record.status
        else:
            # A limit is as good as ever while the value is in alarm, so fields carry none.
            value, _, states = record.fields()[self.field]
            properties, severity, status = elements.Properties(states=states), 0, 0
            if self.field in FIELDS_IN_THE_VALUES_UNITS:
                properties = elements.Properties(*record.properties[:2])
        if self.long_string:
            value = characters(value, _LONG_STRING_BYTES)
        reading = dbr.Reading(value, self.kind, severity, status, record.time_ns, properties)
        return dbr.encode(reading, dbr_type, count)


def find_channel(records: Mapping[str, Record], name: str) -> CaChannel | None:
    """The channel of that name, if it is ours."""
    if (record := records.get(name)) is not None:
        return CaChannel(record, "VAL", record.kind, False)
    record_name, _, field = name.rpartition(".")
    if (record := records.get(record_name)) is None:
        return None
    long_string = field.endswith("$")
    field = field.removesuffix("$") or "VAL"
    if field == "VAL":
        kind = record.kind
    elif (found := record.fields().get(field)) is not None:
        kind = found[1]
    else:
        return None
    if long_string and kind not in (elements.STRING, elements.CHAR):
        return None
    return CaChannel(record, field, kind, long_string and kind == elements.STRING)
