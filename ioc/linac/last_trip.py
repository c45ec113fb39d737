"""The last trip on its PVs, and in the history so that it outlasts a restart."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from llrfdiag.estimator.supervision.events import Event
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.history.event_log import EventLog
from llrfdiag.ioc.pvs.records import Records

_FACT = "last_trip"


class Told(NamedTuple):
    """What is published of a `Story`, or in place of one."""

    first: str
    event: Event
    along: Mapping[str, tuple[int, float]]


class _Fact(BaseModel):
    first: str = ""
    text: str = ""
    time_ns: int = 0
    # By the linac's clock: until when a trip would have been part of it.
    until_ns: int = 0
    # By station: the pulses after the first, and the microseconds within that pulse.
    along: dict[str, tuple[int, float | None]] = {}
    file: str = ""


class LastTrip:
    """TRIP:FILE is the trip's post-mortem, or one that was asked for since."""

    def __init__(self, names: Sequence[str], records: Records, bus: Bus, log: EventLog) -> None:
        self._names, self._records, self._log = names, records, log
        self._fact = _Fact()
        self._post()
        bus.subscribe(Stored, self._restore)

    @property
    def until_ns(self) -> int:
        """Until when a trip would have been part of the last one."""
        return self._fact.until_ns

    def follow(self, names: Sequence[str]) -> None:
        """Show it along these stations."""
        self._names = names
        self._post()

    def show(self, story: Told, until_ns: int, *, revised: bool) -> None:
        """A story that is `revised` keeps its file."""
        along = {
            name: (pulse, None if math.isnan(time_s) else 1e6 * time_s)
            for name, (pulse, time_s) in story.along.items()
        }
        self._keep(
            _Fact(
                first=story.first,
                text=story.event.text,
                time_ns=story.event.time_ns,
                until_ns=until_ns,
                along=along,
                file=self._fact.file if revised else "",
            )
        )

    def show_file(self, path: Path) -> None:
        """A post-mortem has been saved."""
        self._keep(self._fact.model_copy(update={"file": str(path)}))

    def _keep(self, fact: _Fact) -> None:
        self._fact = fact
        self._post()
        self._log.keep_fact(_FACT, fact.model_dump())

    def _restore(self, stored: Stored) -> None:
        # A history that opens late may find a newer trip on show. A damaged fact is passed over.
        if self._fact == _Fact():
            with contextlib.suppress(ValidationError):
                self._fact = _Fact.model_validate(stored.facts.get(_FACT, {}))
                self._post()

    def _post(self) -> None:
        fact, records = self._fact, self._records
        along = np.array([fact.along.get(name, (None, None)) for name in self._names], np.float32)
        records["ALONG:TRIP:PULSE"].post(along[:, 0].copy())
        records["ALONG:TRIP:TIME"].post(along[:, 1].copy())
        # A client that waits for the name finds the rest.
        records["TRIP:FILE"].post(fact.file)
        records["TRIP:TIME"].post(utc(fact.time_ns / 1e9) if fact.time_ns else "")
        records["TRIP:TEXT"].post(fact.text)
        records["TRIP:FIRST"].post(fact.first)
