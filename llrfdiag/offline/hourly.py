"""The table of `llrfdiag trends`: a row for each hour of a cavity."""

import collections
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from llrfdiag.config import Config
from llrfdiag.config.columns import STATISTIC_COLUMNS, TOTALLED, trend_columns
from llrfdiag.estimator.model import FloatArray
from llrfdiag.ioc.history.periods import HOUR_NS
from llrfdiag.ioc.history.reading import Hours, Restart, Total, open_history
from llrfdiag.offline.histories import Histories
from llrfdiag.offline.times import iso


class CavityHours(NamedTuple):
    """What a history holds of a span. The totals are those at its end."""

    hours: Hours
    totals: Mapping[str, Total]
    restarts: Mapping[str, list[Restart]]


def read_hours(path: Path, span: tuple[int, int]) -> CavityHours:
    """Raises as `open_history` does."""
    with open_history(path) as history:
        restarts = {key: history.restarts(key) for key in TOTALLED}
        return CavityHours(history.hours(*span, gaps=False), history.totals(span[1]), restarts)


def context_names(config: Config, histories: Histories) -> list[str]:
    """Those of any cavity that is asked for."""
    names = (it for name in histories.names for it in config.cavities[name].context)
    return list(dict.fromkeys(names))


def hourly_rows(
    config: Config, histories: Histories, span: tuple[int, int]
) -> Iterator[dict[str, Any]]:
    """Cavity by cavity. Each has all of `trend_columns`, with None for what is not known."""
    context = context_names(config, histories)
    names = trend_columns(context)
    for _, cavity, found in histories.read(lambda path: read_hours(path, span)):
        columns = _columns(cavity, found, context)
        unknown = [None] * len(found.hours.start_ns)
        for row in zip(*(columns.get(name, unknown) for name in names), strict=True):
            yield dict(zip(names, row, strict=True))


def _cells(numbers: FloatArray) -> list[float | None]:
    return [it if it == it else None for it in numbers.tolist()]


def _columns(cavity: str, found: CavityHours, context: list[str]) -> dict[str, list[Any]]:
    hours = found.hours
    times = [iso(it) for it in hours.start_ns.tolist()]
    columns: dict[str, list[Any]] = {"time": times, "cavity": [cavity] * len(times)}
    columns |= {key: _cells(series.mean) for key, series in hours.values.items()}
    for (key, statistic), name in STATISTIC_COLUMNS.items():
        columns[name] = _cells(getattr(hours.values[key], statistic))
    for name in hours.context.keys() & context:
        unit, mean, low, high = hours.context[name]
        columns |= {name: _cells(mean), f"{name}_min": _cells(low), f"{name}_max": _cells(high)}
        columns[f"{name}_unit"] = [None if it is None else unit for it in columns[name]]
    uncounted = hours.migrated & (hours.seconds["watched"] == 0)
    for name, seconds in hours.seconds.items():
        known = np.where(uncounted & (name != "measured"), np.nan, seconds.round(1))
        columns[f"{name}_s"] = _cells(known)
    columns |= {name: counts.tolist() for name, counts in hours.counts.items()}
    return columns | {"migrated": hours.migrated.tolist(), "note": _notes(found)}


def _notes(found: CavityHours) -> list[str | None]:
    """Each break of a total is told in its hour, and the last one before the span in the first."""
    ends_ns = found.hours.start_ns + HOUR_NS
    broken = collections.defaultdict[Restart, list[str]](list)
    for key, restarts in found.restarts.items() if len(ends_ns) else ():
        earlier = sum(it.time_ns < ends_ns[0] - HOUR_NS for it in restarts)
        for restart in restarts[max(earlier - 1, 0) :]:
            broken[restart].append(STATISTIC_COLUMNS[key, "total"])
    notes: list[list[str]] = [[] for _ in ends_ns]
    for (time_ns, why), names in sorted(broken.items()):
        if (row := int(np.searchsorted(ends_ns, time_ns, "right"))) < len(notes):
            which = "Every total" if len(names) == len(TOTALLED) else ", ".join(names)
            notes[row].append(f"{which} has a break at {iso(time_ns)}: {why}")
    return [". ".join(it) or None for it in notes]
