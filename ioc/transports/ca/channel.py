"""What a name that a client asks for stands for: a record's value, or one of its fields."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from llrfdiag.config.access import Role
from llrfdiag.ioc.records import elements
from llrfdiag.ioc.records.arrays import characters
from llrfdiag.ioc.records.record import Completion, Monitor, Record
from llrfdiag.ioc.transports.access import MayWrite
from llrfdiag.ioc.transports.ca import dbr

log = logging.getLogger(__name__)

_LONG_STRING_BYTES = 256
_IN_THE_VALUES_UNITS = {"LOLO", "LOW", "HIGH", "HIHI", "LOPR", "HOPR", "DRVL", "DRVH"}
_IN_THE_VALUES_UNITS |= {"MDEL", "ADEL", "HYST", "OVAL"}


class CaChannel(NamedTuple):
    """One field of a record; with `long_string`, a string field as characters (`NAME$`)."""

    record: Record
    field: str
    kind: int
    long_string: bool = False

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
    def role(self) -> Role | None:
        """The role that a client needs to write it, or None if it is read-only."""
        return None if self.long_string else self.record.role_for(self.field)

    def allows(self, host: str, may_write: MayWrite) -> bool:
        """Whether the client at this address may write it."""
        return (role := self.role) is not None and may_write(host, role)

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

    def attach(self, monitor: Monitor) -> None:
        """Have the record tell a monitor of its changes."""
        if self.field == "VAL":
            self.record.monitors += (monitor,)
        else:
            self.record.field_monitors += (monitor,)

    def detach(self, monitor: Monitor) -> None:
        """Have it tell that monitor no more."""
        record = self.record
        record.monitors = tuple(it for it in record.monitors if it is not monitor)
        record.field_monitors = tuple(it for it in record.field_monitors if it is not monitor)

    def reading(self) -> dbr.Reading:
        """The present value, with its alarm, time and properties."""
        record = self.record
        if self.field == "VAL":
            value, properties = record.served(), record.properties
            severity, status = record.severity, record.status
        else:
            # A limit is as good as ever while the value is in alarm, so fields carry none.
            value, _, states = record.fields()[self.field]
            properties, severity, status = elements.Properties(states=states), 0, 0
            if self.field in _IN_THE_VALUES_UNITS:
                properties = elements.Properties(*record.properties[:2])
        return dbr.Reading(value, self.kind, severity, status, record.time_ns, properties)

    def encode(self, dbr_type: int, count: int) -> tuple[bytes, int]:
        """The present value as a payload, and its element count."""
        if dbr_type == dbr.CLASS_NAME:
            return self.record.record_type.encode().ljust(40, b"\0"), 1
        reading = self.reading()
        if self.long_string:
            reading = reading._replace(value=characters(reading.value, _LONG_STRING_BYTES))
        return dbr.encode(reading, dbr_type, count)

    def write(
        self, written: Callable[[], list[Any]], who: str, allowed: bool
    ) -> tuple[str, Completion | None]:
        """Carry out and log a client's write. Gives why it failed or "", and what goes on."""
        try:
            if not self.role:
                raise ValueError("read-only")
            if not allowed:
                raise ValueError(f"allow_writes forbids it: this host may not {self.role}")
            value, done = self.record.put(self.field, written(), who)
        except ValueError as error:
            log.warning("refused a write to %s by %s: %s", self.name, who, error)
            return str(error) or "refused", None
        except Exception:
            log.exception("a write to %s by %s failed", self.name, who)
            return "it failed; see the IOC's log", None
        log.info("%s set to %r by %s", self.name, value, who)
        return "", done


def find_channel(records: Mapping[str, Record], name: str) -> CaChannel | None:
    """The channel of that name, if it is ours."""
    if (record := records.get(name)) is not None:
        return CaChannel(record, "VAL", record.kind)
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
    if long_string and kind == elements.STRING:
        return CaChannel(record, field, elements.CHAR, long_string=True)
    return None if long_string and kind != elements.CHAR else CaChannel(record, field, kind)
