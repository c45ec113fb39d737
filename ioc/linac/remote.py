"""The linac as a client of stations that other processes serve."""

from collections.abc import Iterator, Sequence

from llrfdiag.config import Config
from llrfdiag.ioc.inputs.monitors import Monitors
from llrfdiag.ioc.inputs.receiver import InputReceiver
from llrfdiag.ioc.linac.messages import Answer, Pulses, Report, ToLinac, TripNotice
from llrfdiag.ioc.pvs.to_linac import ANSWER, PULSES, REPORT, TRIP

PV_OF: dict[type[ToLinac], str] = {Report: REPORT, TripNotice: TRIP, Answer: ANSWER, Pulses: PULSES}
_KINDS = tuple(PV_OF)


def client_prefix(config: Config) -> str:
    """The prefix, for reading another process's PVs over a protocol that it serves."""
    return ("ca://" if "ca" in config.protocols else "pva://") + config.prefix


class RemoteStations:
    """Four monitors for each station."""

    def __init__(self, config: Config, receiver: InputReceiver) -> None:
        self._prefix, self._receiver = client_prefix(config), receiver
        self._monitors: dict[str, Monitors] = {}
        self.follow(list(config.cavities))

    def follow(self, names: Sequence[str]) -> None:
        """Monitor just these stations. One that was monitored already misses nothing."""
        for name in self._monitors.keys() - names:
            self._receiver.remove(self._monitors.pop(name))
        for name in (it for it in names if it not in self._monitors):
            pvs = [f"{self._prefix}{name}:{it}" for it in PV_OF.values()]
            self._monitors[name] = self._receiver.add_monitors(pvs, texts=True)

    def messages(self, now_s: float) -> Iterator[tuple[str, ToLinac, float | None]]:
        """What has come since the last call, which should be a tenth of a second ago.

        Each has its station and its monotonic arrival, or None if it is the PV's value from before.
        """
        for name, monitors in self._monitors.items():
            for update in monitors.updates(now_s):
                try:
                    message = _KINDS[update.source].of(update.samples)
                except (TypeError, ValueError):
                    monitors.links[update.source].complain("is not of this release of llrfdiag")
                    continue
                if message:
                    yield name, message, None if update.stored else update.arrived_s

    def problem(self, station: str) -> str:
        """Why nothing can come from a station, or ""."""
        links = self._monitors[station].links
        if any(link.problem for link in links):
            return "cannot be read, see the linac's log"
        return "" if links[0].connected else "is down"
