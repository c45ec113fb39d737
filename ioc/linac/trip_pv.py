"""The PV by which the machine's protection says that the beam has tripped."""

import numpy as np

from llrfdiag.ioc.inputs.link import Update
from llrfdiag.ioc.inputs.receiver import InputReceiver


class TripPv:
    """Any number counts, an enum's too, and whatever its alarm: a fault is often in alarm."""

    def __init__(self, name: str, receiver: InputReceiver) -> None:
        self.name, self._monitors = name, receiver.add_monitors([name])
        self._receiver, self._raised = receiver, True

    def close(self) -> None:
        """Unsubscribe."""
        self._receiver.remove(self._monitors)

    @property
    def problem(self) -> str:
        """Why a trip would go unnoticed, or ""."""
        (link,) = self._monitors.links
        why = link.problem or ("" if link.connected else "is not connected")
        return why and f"The trip PV {self.name} {why}."

    def poll(self, now_s: float) -> list[Update]:
        """The updates since the last poll in which it turned non-zero.

        What it holds as it connects may be of any age, and so is no news.
        """
        trips = []
        for update in self._monitors.updates(now_s):
            raised = bool(np.nan_to_num(update.samples).any())
            if raised and not (self._raised or update.stored):
                trips.append(update)
            self._raised = raised
        return trips
