"""The state that a history holds, joined with what has happened before it could be opened."""

from collections.abc import Sequence, Set

from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.periods import COUNT_OF


def merged(
    stored: SavedState, own: SavedState, logged: Sequence[LogEntry], measured: Set[Location]
) -> SavedState:
    """`own`, `logged` and the parts that were `measured` are those since the start.

    Counts add up. A stored alarm stands unless its part was measured.
    """
    if any(entry.kind == EventKind.RESET for entry in logged):
        stored = stored.model_copy(update={"first": own.first, "recent": own.recent})
    if any(entry.kind == EventKind.SERVICE for entry in logged):
        stored = stored.model_copy(update={"service": own.service})
    standing = stored.standing
    if standing and (now := own.standing):
        state = now if measured or now.state not in ("", standing.state) else standing
        sides = {k: it for k, it in standing.sides.items() if LOCATION_OF.get(k) not in measured}
        ended = measured - now.since_ns.keys()
        since_ns = {part: it for part, it in standing.since_ns.items() if part not in ended}
        standing = state.model_copy(
            update={
                "sides": sides | now.sides,
                "since_ns": now.since_ns | since_ns,
                "advice": now.advice or (standing.advice if sides else ""),
            }
        )
    elif not (stored.faults or stored.alerts):
        standing = standing or own.standing
    counts = {
        name: getattr(stored, name)
        + max((int(it.values["number"]) for it in logged if it.kind == kind), default=0)
        for name, kind in COUNT_OF.items()
    }
    return own.model_copy(
        update={
            **counts,
            "faults": stored.faults | own.faults,
            "alerts": {at: it for at, it in stored.alerts.items() if at not in measured}
            | own.alerts,
            "input": own.input if measured else max(stored.input, own.input),
            "onset": own.onset or stored.onset,
            "trip": own.trip or stored.trip,
            "standing": standing,
            "first": stored.first if stored.first.level else own.first,
            "recent": own.recent if own.recent.time_ns else stored.recent,
            "service": stored.service,
        }
    )
