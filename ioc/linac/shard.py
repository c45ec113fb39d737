"""A shard's side of the linac. It posts its stations' messages, and monitors the linac's."""

from collections.abc import Sequence

from llrfdiag.ioc.inputs.monitors import Monitors
from llrfdiag.ioc.inputs.receiver import InputReceiver
from llrfdiag.ioc.linac.member import Members
from llrfdiag.ioc.linac.messages import Advice, Pulses, Requests, ToLinac, ToStations
from llrfdiag.ioc.linac.remote import PV_OF, client_prefix
from llrfdiag.ioc.linac.waits import KEEP_FAR_S
from llrfdiag.ioc.pvs.linac import ADVICE, REQUESTS, linac_infix
from llrfdiag.ioc.pvs.to_linac import PULSES, REPORT
from llrfdiag.ioc.station import Shared, Station
from llrfdiag.ioc.storage.worker import Worker

_KINDS: tuple[type[ToStations], ...] = (Requests, Advice)


class Shard:
    """It looks for no linac, and keeps no pulses for one, until one monitors its reports."""

    def __init__(
        self,
        shared: Shared,
        stations: Sequence[Station],
        process: str,
        receiver: InputReceiver,
        worker: Worker,
    ) -> None:
        self._config, self._receiver = shared.config, receiver
        self._records = {station.config.name: station.records for station in stations}
        self._members = Members(stations, process, self._post, worker)
        self._linac: Monitors | None = None
        self._hears, self._wanted = False, set[int]()

    def add(self, station: Station) -> None:
        """One that starts later than the others."""
        self._records[station.config.name] = station.records
        self._members.add(station)

    def remove(self, station: Station) -> None:
        """One that has stopped."""
        del self._records[station.config.name]
        self._members.remove(station)

    def tick(self, now_s: float) -> None:
        """Call it ten times a second."""
        if not (linac := self._linac):
            return
        for update in linac.updates(now_s):
            kind = _KINDS[update.source]
            try:
                self._take(kind.of(update.samples) or kind())
            except ValueError:
                linac.links[update.source].complain("is not of this release of llrfdiag")
        heard, self._hears = self._hears, all(it.connected and not it.problem for it in linac.links)
        if heard and not self._hears:
            self._take(Advice())
            self._take(Requests())
        self._members.tick()

    def close_second(self) -> None:
        """Call it once a second."""
        watched = any(records[REPORT].watched for records in self._records.values())
        if watched and not self._linac:
            prefix = client_prefix(self._config) + linac_infix(self._config.cavities)
            names = [prefix + REQUESTS, prefix + ADVICE]
            self._linac = self._receiver.add_monitors(names, texts=True)
        if self._linac:
            keep_s = KEEP_FAR_S * self._config.captures.enabled
            self._members.report(hears=self._hears, keep_s=keep_s)

    def _take(self, message: ToStations) -> None:
        self._members.take(message)
        if isinstance(message, Requests):
            self._wanted = {it.id for it in message.requests if it.most_bytes}
            for record in (records[PULSES] for records in self._records.values()):
                if record.value.size and record.value[0] not in self._wanted:
                    record.post(record.blank)

    def _post(self, station: str, message: ToLinac) -> None:
        # Its pulses may still have been on their way when it stopped.
        if station not in self._records:
            return
        record = self._records[station][PV_OF[type(message)]]
        if not isinstance(message, Pulses):
            record.post(message.model_dump_json())
        elif message.request in self._wanted:
            record.post(message.words)
