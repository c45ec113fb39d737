"""PVs that hold one number, such as those that a cavity's timing follows."""

import math
from collections.abc import Iterable

from llrfdiag.ioc.inputs.activity import Activity
from llrfdiag.ioc.inputs.link import Link, Update
from llrfdiag.ioc.inputs.monitors import Monitors
from llrfdiag.ioc.inputs.network import Network

# For each PV its value, or else why it has none, in words that follow its name.
Readings = dict[str, float | str]


def reading_of(link: Link, update: Update) -> float | str:
    """The one number in an update, or else why it has none."""
    values = update.samples
    if update.invalid:
        return "is INVALID: its record has no value yet, or has lost it"
    # An enum's number is the place of a state, and not what the state says.
    if link.enumerated:
        return "is an enum; name a PV that holds the number itself"
    if values.size != 1:
        return f"holds {values.size} values in place of one"
    return float(values[0]) if math.isfinite(values[0]) else f"is {values[0]}"


class Scalars(Monitors):
    """Made by `InputReceiver.add_scalars`."""

    def __init__(self, network: Network, names: Iterable[str], activity: Activity) -> None:
        distinct = list(dict.fromkeys(names))
        super().__init__(network, distinct, activity)
        self.readings: Readings = dict.fromkeys(distinct, "has sent no value")

    @property
    def disconnected(self) -> list[str]:
        """The PVs that are not connected, unless their readings give a better reason."""
        return [link.name for link in self.links if not (link.connected or link.problem)]

    def poll(self, now_s: float) -> list[Readings]:
        """All the readings after each change since the last poll. Call it ten times a second."""
        changes: list[Readings] = []
        for update in self.updates(now_s):
            link = self.links[update.source]
            self._note(link.name, reading_of(link, update), changes)
        for link in self.links:
            if link.problem or not link.connected:
                self._note(link.name, link.problem or "is not connected", changes)
        return changes

    def _note(self, name: str, reading: float | str, changes: list[Readings]) -> None:
        if reading != self.readings[name]:
            self.readings = {**self.readings, name: reading}
            changes.append(self.readings)
