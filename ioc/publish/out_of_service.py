"""The PVs of `SERVICE`: clients' writes go to the supervisor, and its status comes back."""

import time
from collections.abc import Callable

from llrfdiag.estimator.supervision import out_of_service
from llrfdiag.estimator.supervision.events import StatusChange
from llrfdiag.estimator.supervision.saved import Service
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.pvs.records import Records


class ServicePvs:
    """`on_change` follows each write, and has the supervisor give its status."""

    def __init__(
        self, records: Records, bus: Bus, supervisor: Supervisor, on_change: Callable[[], object]
    ) -> None:
        self._records, self._bus, self._supervisor = records, bus, supervisor
        self._on_change = on_change
        self._posted: Service | None = None
        records["SERVICE"].on_write = self._switch
        records["SERVICE:TEXT"].on_write = self._explain
        records["SERVICE:HOURS"].on_write = self._time
        bus.subscribe(StatusChange, lambda change: self._post(change.status.service))

    def _switch(self, out: int) -> None:
        service, who = self._supervisor.service, self._records["SERVICE"].writer
        self._take(out_of_service.switched(service, bool(out), who, time.time_ns()))

    def _explain(self, text: str) -> None:
        service, record = self._supervisor.service, self._records["SERVICE:TEXT"]
        self._take(out_of_service.explained(service, text, record.writer))
        # Or else the record would keep the text as it was written.
        record.post(self._supervisor.service.text)

    def _time(self, hours: float) -> None:
        service, who = self._supervisor.service, self._records["SERVICE:HOURS"].writer
        self._take(out_of_service.timed(service, hours, who, time.time_ns()))

    def _take(self, change: out_of_service.ServiceChange) -> None:
        self._bus.publish(self._supervisor.set_service(change, time.time_ns()))
        self._on_change()

    def _post(self, service: Service) -> None:
        before, self._posted = self._posted, service
        if service is before:
            return
        # The switch comes last, so that a client that sees it change finds the rest.
        for suffix, value in (
            ("SERVICE:TEXT", service.text),
            ("SERVICE:HOURS", service.hours),
            ("SERVICE:WHO", service.who),
            ("SERVICE:UNTIL", out_of_service.until_in_words(service)),
            ("SERVICE", int(service.is_out)),
        ):
            if not before or value != self._records[suffix].value:
                self._records[suffix].post(value)
