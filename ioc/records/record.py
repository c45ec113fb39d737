"""What all records share: a value with its alarm and time, monitors, and fields."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol

from llrfdiag.config.access import Role
from llrfdiag.ioc.records import elements
from llrfdiag.ioc.records.alarm import AlarmStatus, Severity
from llrfdiag.ioc.records.fields import COMMON, INPUT, OUTPUT, SEVERITIES, STATUSES, Field, menu

# The events that a monitor's mask selects.
VALUE, LOG, ALARM, PROPERTY = 1, 2, 4, 8

# Of a write whose action goes on. Its result is "" for success, and otherwise why it failed.
Completion = asyncio.Future[str]

_SCANS = ("Passive", "Event", "I/O Intr")


def failure(done: Completion) -> str:
    """Why an action that has ended failed, or ""."""
    if done.cancelled():
        return "it was cancelled"
    return repr(error) if (error := done.exception()) else done.result()


class Monitor(Protocol):
    """One client's subscription."""

    # The events that it asks for.
    mask: int

    def notify(self, events: int) -> None:
        """Send the present value if the subscription asks for one of these events."""

    def disconnect(self) -> None:
        """Make the client connect anew."""


class Record:
    """A PV. It is read-only unless it has `on_write`, which refuses by raising ValueError.

    Without a `value` it is INVALID. Its further arguments are those of `elements.Properties`.
    """

    # The record type when read-only and, if it can be written, when writable.
    types: ClassVar[tuple[str, ...]]
    # What it holds until it has a value.
    blank: Any = 0
    kind: int
    length = 1
    # The deadbands for displays and for archivers; a negative one lets every post through.
    mdel = adel = 0.0
    # What a client needs to write the value.
    role = Role.CALIBRATE
    # Who made the latest write, as "user at host".
    writer = ""
    # Called before each write of a client's.
    before_put: Callable[[], object] | None = None
    # Told the field and the error when a client's write is refused.
    on_refused: Callable[[str, ValueError], object] | None = None
    # It lets the owner skip posts while the record is not `displayed`: it is called, and may post,
    # when a client then asks for the value.
    refresh: Callable[[], object] | None = None

    def __init__(
        self,
        name: str,
        description: str,
        value: Any = None,
        on_write: Callable[[Any], object] | None = None,
        **properties: Any,
    ) -> None:
        self.properties = elements.Properties(**properties)
        if len(description.encode()) > 40:
            raise ValueError(f"{name}: the description {description!r} is over 40 bytes")
        if len(self.properties.units.encode()) > 7:
            raise ValueError(f"{name}: the units {self.properties.units!r} are over 7 bytes")
        self.name = name
        self.description = description
        self.on_write = on_write
        self.value = self.blank if value is None else value
        self.severity: int = Severity.INVALID if value is None else Severity.NO_ALARM
        self.status: int = AlarmStatus.UDF if value is None else AlarmStatus.NO_ALARM
        self.time_ns = time.time_ns()
        self._monitored = self._logged = self.value
        self.monitors: tuple[Monitor, ...] = ()
        self.field_monitors: tuple[Monitor, ...] = ()

    @property
    def watched(self) -> bool:
        """Whether any client monitors the value."""
        return bool(self.monitors)

    @property
    def displayed(self) -> bool:
        """Whether a client other than an archiver monitors the value."""
        return any(monitor.mask & VALUE for monitor in self.monitors)

    @property
    def fields_follow_value(self) -> bool:
        """Whether a post can change a field, such as NORD, without changing the alarm."""
        return True

    @property
    def record_type(self) -> str:
        """RTYP."""
        return self.types[self.on_write is not None]

    def post(
        self,
        value: Any,
        severity: int = 0,
        status: int = 0,
        time_ns: int | None = None,
        log: bool = True,
    ) -> None:
        """Set value, alarm and POSIX time together. The time always advances, for the archiver.

        Without `log`, archivers hear of the post only if the alarm changes.
        """
        if time_ns is None:
            time_ns = time.time_ns()
        if time_ns <= self.time_ns:
            time_ns = self.time_ns + 1
        if not (log or self.field_monitors) and severity == self.severity and status == self.status:
            for monitor in self.monitors:
                if monitor.mask & VALUE:
                    break
            else:
                # As with most values, no client is to hear of it.
                self.value = self._monitored = value
                self.time_ns = time_ns
                return
        self.post_verbatim(value, time_ns, severity, status, log)

    def post_alarm(self, severity: int, status: int, time_ns: int | None = None) -> None:
        """Change only the alarm, which gets a time of its own."""
        if severity != self.severity or status != self.status:
            self.post(self.value, severity, status, time_ns)

    def post_verbatim(
        self, value: Any, time_ns: int, severity: int = 0, status: int = 0, log: bool = True
    ) -> None:
        """Post with any time at all, as hardware may."""
        alarm = 0 if severity == self.severity and status == self.status else ALARM
        self.value = value
        self.severity = severity
        self.status = status
        self.time_ns = time_ns
        if self.monitors and (events := alarm | self.value_events(log)):
            for monitor in self.monitors:
                monitor.notify(events)
        if self.field_monitors and (alarm or self.fields_follow_value):
            for monitor in self.field_monitors:
                monitor.notify(alarm)

    def send_to_archivers(self, value: Any, severity: int, status: int, time_ns: int) -> None:
        """Give the monitors for DBE_LOG a sample that no other client sees."""
        kept = (self.value, self.severity, self.status, self.time_ns)
        self.value, self.severity, self.status, self.time_ns = value, severity, status, time_ns
        try:
            for monitor in self.monitors:
                monitor.notify(LOG)
        finally:
            self.value, self.severity, self.status, self.time_ns = kept

    def value_events(self, log: bool) -> int:
        """The events that the value has earned since it last earned them."""
        events = 0
        if self.differ(self.value, self._monitored, self.mdel):
            events, self._monitored = VALUE, self.value
        if log and self.differ(self.value, self._logged, self.adel):
            events, self._logged = events | LOG, self.value
        return events

    def differ(self, value: Any, last: Any, deadband: float) -> bool:
        """Whether a value is news to a client that last had `last`."""
        return bool(value != last)

    def prepare(self) -> None:
        """Bring the value up to date for a client, when there is no monitor to keep it so."""
        if self.refresh is not None:
            self.refresh()
        self._monitored = self._logged = self.value

    def served(self) -> Any:
        """The value as it goes to clients."""
        return self.value

    def parse(self, written: list[Any]) -> Any:
        """The value that a client means by what it wrote, or ValueError."""
        raise NotImplementedError

    def role_for(self, field: str) -> Role | None:
        """The role that a client needs to write a field, or None if it is read-only."""
        return self.role if field == "VAL" and self.on_write else None

    def put(self, field: str, written: list[Any], writer: str) -> tuple[Any, Completion | None]:
        """Carry out a client's write to a writable field, or raise ValueError.

        Returns the value accepted, and a completion if what the write has started goes on.
        """
        self.writer = writer
        if self.before_put:
            self.before_put()
        try:
            value, outcome = self.write(field, written)
        except ValueError as error:
            if self.on_refused:
                self.on_refused(field, error)
            raise
        return value, outcome if isinstance(outcome, asyncio.Future) else None

    def write(self, field: str, written: list[Any]) -> tuple[Any, object]:
        """For `put`: the value accepted, and what its handler returned."""
        assert self.on_write is not None
        value, before_ns = self.parse(written), self.time_ns
        outcome = self.on_write(value)
        if self.time_ns == before_ns:
            self.post(value)
        return value, outcome

    def fields(self) -> Mapping[str, Field]:
        """The fields as they are now. They are made on demand, since few are ever asked for."""
        return {
            **COMMON,
            **(OUTPUT if self.on_write else INPUT),
            "NAME": (self.name, elements.STRING, ()),
            "DESC": (self.description, elements.STRING, ()),
            "RTYP": (self.record_type, elements.STRING, ()),
            "DTYP": menu(0, ("Soft Channel",)),
            "SCAN": menu(0 if self.on_write else 2, _SCANS),
            "SEVR": menu(self.severity, SEVERITIES),
            "STAT": menu(self.status, STATUSES),
            "UDF": (int(self.status == AlarmStatus.UDF), elements.CHAR, ()),
        }

    def display_fields(self) -> dict[str, Field]:
        """The fields of a record that holds numbers."""
        units, precision, (lowest, highest), _, _ = self.properties
        return {
            "EGU": (units, elements.STRING, ()),
            "PREC": (precision, elements.SHORT, ()),
            "LOPR": (lowest, elements.DOUBLE, ()),
            "HOPR": (highest, elements.DOUBLE, ()),
        }
