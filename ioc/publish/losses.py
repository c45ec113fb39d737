"""Posting the counts of sudden losses, the latest that began within a pulse, and trips."""

from llrfdiag.estimator.supervision.events import Event, EventKind, RfEnded
from llrfdiag.estimator.supervision.saved import LastTrip, LossOnset
from llrfdiag.estimator.supervision.wording import onset_in_words
from llrfdiag.estimator.trips import CAUSE_NUMBER, TripCause
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.clock import utc
from llrfdiag.ioc.history.database import Stored
from llrfdiag.ioc.pvs.losses import LOSS_KINDS
from llrfdiag.ioc.pvs.records import Records

_WORDS = {"arc": "an arc", "quench": "a quench"}
_COUNTER_OF = {EventKind.ARC: "ARCS", EventKind.QUENCH: "QUENCHES", EventKind.LOSS: "LOSSES"}
# An archiver that gets over ten samples a second drops the oldest, and the first tell the most.
_ARCHIVED_A_SECOND = 8


class LatestLoss:
    """Each loss is posted at once, with its pulse's timestamp, and stays until the next."""

    def __init__(self, records: Records, bus: Bus) -> None:
        self._records, self._this_second = records, 0
        for suffix in ("LOSS_ONSET", "LOSS_ONSET:SIGMA"):
            # Two losses may begin at the very same sample.
            records[suffix].mdel = records[suffix].adel = -1.0
        records["LOSS_KIND"].post(0)
        records["LOSS_ONSET:TEXT"].post("No loss has been seen to begin within a pulse.")
        records["TRIPS:CAUSE"].post(0)
        records["TRIPS:TEXT"].post("No trip has been seen.")
        bus.subscribe(LastTrip, self._post_trip)
        bus.subscribe(RfEnded, self._post_end)
        bus.subscribe(LossOnset, self._post)
        bus.subscribe(Event, self._count)
        bus.subscribe(Stored, self._restore)

    def close_second(self) -> None:
        """Let archivers have the next ones."""
        self._this_second = 0

    def _restore(self, stored: Stored) -> None:
        for suffix in _COUNTER_OF.values():
            self._records[suffix].post(getattr(stored.state, suffix.lower()))
        if stored.state.onset:
            self._post(stored.state.onset)
        if trip := stored.state.trip:
            self._post_trip(trip.model_copy(update={"number": stored.state.trips}))
        else:
            self._records["TRIPS"].post(stored.state.trips)

    def _post_trip(self, trip: LastTrip) -> None:
        # A later release may have stored a cause that this one lacks.
        cause = next((it for it in TripCause if it == trip.cause), TripCause.UNKNOWN)
        text, records = f"{utc(trip.time_ns / 1e9)}: {trip.text}", self._records
        records["TRIPS:TEXT"].post(text, time_ns=trip.time_ns)
        records["TRIPS:CAUSE"].post(CAUSE_NUMBER[cause], time_ns=trip.time_ns)
        records["TRIPS"].post(trip.number, time_ns=trip.time_ns)

    def _post_end(self, end: RfEnded) -> None:
        self._records["RF_END:SIGMA"].post(1e6 * end.sigma_s, time_ns=end.time_ns)
        self._records["RF_END"].post(1e6 * end.end_s, time_ns=end.time_ns)

    def _count(self, event: Event) -> None:
        if suffix := _COUNTER_OF.get(event.kind):
            self._records[suffix].post(int(event.values["number"]), time_ns=event.time_ns)

    def _post(self, loss: LossOnset) -> None:
        self._this_second += 1
        what, when = _WORDS.get(loss.kind), onset_in_words(loss.onset_s, loss.sigma_s)
        text = (
            f"{utc(loss.time_ns / 1e9)}: {what or 'an arc or a quench'}, from {when} in the pulse."
        )
        # The onset goes last, so that a client that sees it change finds the rest there.
        values = {
            "LOSS_ONSET:TEXT": text,
            "LOSS_KIND": LOSS_KINDS.index(loss.kind.title() if what else "Unknown"),
            "LOSS_ONSET:SIGMA": 1e6 * loss.sigma_s,
            "LOSS_ONSET": 1e6 * loss.onset_s,
        }
        log = self._this_second <= _ARCHIVED_A_SECOND
        for suffix, value in values.items():
            self._records[suffix].post_verbatim(value, loss.time_ns, log=log)
