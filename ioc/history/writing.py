"""Writes many hours of a history at once, as for a simulated month."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.limits import Limits
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.ioc.history.database import Database
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.periods import HOUR_NS, MAX, MIN, MINUTE_NS, SIGMA, Periods, steady
from llrfdiag.ioc.history.week import NAMES, WEEK


def write_history(
    path: Path,
    start_ns: int,
    means: Mapping[str, FloatArray],
    *,
    step_ns: int = HOUR_NS,
    extremes: Mapping[str, tuple[ArrayLike, ArrayLike]] = MappingProxyType({}),
    sigmas: Mapping[str, ArrayLike] = MappingProxyType({}),
    seconds: Mapping[str, ArrayLike] = MappingProxyType({}),
    context: Mapping[str, tuple[str, FloatArray]] = MappingProxyType({}),
    events: Iterable[LogEntry] = (),
    state: SavedState | None = None,
    limits: Limits | None = None,
) -> None:
    """Add to a file what an IOC would have stored, through the same `Database`.

    Each array has an element for each step from `start_ns`. A step divides an hour, and where it is
    a minute, the minutes are stored too. `means` are by some of `NAMES`, as the IOC would show
    them: they fall back to zero at a calibration among the `events`, whose `values` give totals.
    Arcs and trips are counted from the events. `seconds` are by some of `TIMES`; unless they say
    otherwise each step was watched, and measured if it has a value. `context` has each name's unit
    and means.
    """
    count, step_s = len(next(iter(means.values()))), step_ns / 1e9
    times_ns = start_ns + step_ns * np.arange(count)
    table = np.column_stack([means.get(key, np.full(count, np.nan)) for key in NAMES])
    spent = {"watched": step_s, "measured": step_s * np.isfinite(table).any(1), **seconds}
    sums = {f"{name}_s": np.zeros(count) + np.asarray(it) for name, it in spent.items()}
    values = steady(table, sums["measured_s"][:, None])
    for key, (low, high) in extremes.items():
        values[:, NAMES.index(key), MIN], values[:, NAMES.index(key), MAX] = low, high
    for key, sigma in sigmas.items():
        values[:, NAMES.index(key), SIGMA] = sigma
    others = {(name, unit): steady(it, sums["watched_s"]) for name, (unit, it) in context.items()}
    database = Database(path)
    for number, event in enumerate(events, 1):
        database.put_event(event)
        # No more than this may wait.
        if number % WEEK == 0:
            database.write()
    database.put_periods(
        Periods(times_ns // HOUR_NS, times_ns + step_ns // 2, values, sums, others)
    )
    for index in range(max(count - WEEK, 0), count) if step_ns == MINUTE_NS else ():
        minute = int(times_ns[index] // MINUTE_NS)
        database.put_minute(minute, table[index].tolist())
        database.put_context_minute(
            minute, {(name, unit): float(it[index]) for name, (unit, it) in context.items()}
        )
    facts = state.model_dump(exclude_none=True) if state else {}
    for name, value in (facts | ({"limits": dict(limits)} if limits else {})).items():
        database.put_fact(name, value)
    database.write()
