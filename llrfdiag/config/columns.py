"""The columns of the table of trends, among which the names under `context` must find room."""

from collections.abc import Iterable, Iterator

from llrfdiag.estimator.quantities import ALARMED, Location

# The times that are counted, in seconds. `watched` is all the time that the IOC ran, and holds
# `measured`, `rf_off` and `no_input`. `minor` and `major` are parts of `measured`.
# Time out of `service` counts besides only as `watched` and `measured`.
# A new one needs no new version of the history.
TIMES = ("watched", "measured", "minor", "major", "rf_off", "no_input", "service")
COUNTS = ("arcs", "quenches", "losses", "trips")
# A calibration leaves the detuning as it is. A distortion is the size of a change of shape, and
# two such sizes do not add up.
TOTALLED = tuple(it.key for it in ALARMED if it.signed and it.part is not Location.DETUNING)
# For a value's key and one of its statistics, the column: forward_gain_db has forward_gain_max_db.
STATISTIC_COLUMNS = {
    (it.key, statistic): f"_{statistic}_".join(it.key.rsplit("_", 1))
    for it in ALARMED
    for statistic in ("min", "max", "sigma", *["total"] * (it.key in TOTALLED))
}
OF_CONTEXT = ("min", "max", "unit")


def trend_columns(context: Iterable[str] = ()) -> list[str]:
    """In their order, with these names under `context`."""
    names = list(dict.fromkeys(context))
    return [
        *("time", "cavity", *(it.key for it in ALARMED), *names),
        *STATISTIC_COLUMNS.values(),
        *(f"{name}_{ending}" for name in names for ending in OF_CONTEXT),
        *(*(f"{name}_s" for name in TIMES), *COUNTS, "migrated", "note"),
    ]


def clashes(context: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each name that would give the table a column twice in any letter case, with the message."""
    taken = dict.fromkeys(trend_columns(), "")
    for name in dict.fromkeys(context):
        own = [name, *(f"{name}_{ending}" for ending in OF_CONTEXT)]
        for column in [it for it in own if it.casefold() in taken][:1]:
            other = taken[column.casefold()]
            whose = f", for {other!r} under context" if other else ""
            yield name, f"the table of trends has a column {column!r}{whose}; choose another name"
        taken |= dict.fromkeys(map(str.casefold, own), name)
