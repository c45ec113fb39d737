"""Hands a cavity's events to those who have subscribed to their type."""

import collections
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.events import Event, EventKind, StatusChange
from llrfdiag.estimator.supervision.status import StationStatus

_Message = TypeVar("_Message")


class CaptureSaved(NamedTuple):
    """A capture's file, and the timestamps of its first and last pulse."""

    path: Path
    first_ns: int
    last_ns: int


class Searched(NamedTuple):
    """A pulse has been searched for the onset of its loss, some time after it was judged."""

    time_ns: int
    diagnosis: Diagnosis


class LinacAdvice(NamedTuple):
    """What the linac's findings add to this station's advice. It is "" once there is nothing."""

    text: str


class Bus:
    """Subscribers are called on the event loop, in the order in which they subscribed."""

    # The latest that was published. No subscriber keeps a level of its own.
    status: StationStatus

    def __init__(self, station: str) -> None:
        self.station = station
        self._subscribers = collections.defaultdict[type, list[Callable[[Any], object]]](list)
        self.subscribe(StatusChange, lambda change: setattr(self, "status", change.status))

    def subscribe(self, kind: type[_Message], take: Callable[[_Message], object]) -> None:
        """Have `take` called with each message of this type."""
        self._subscribers[kind].append(take)

    def publish(self, messages: Iterable[object]) -> None:
        """Hand these on, in their order."""
        for message in messages:
            for take in self._subscribers[type(message)]:
                take(message)

    def log(self, kind: EventKind, text: str, time_ns: int | None = None) -> None:
        """Publish an event of the IOC's own, which no supervisor need know of."""
        self.publish([Event(self.station, kind, time_ns or time.time_ns(), text)])
