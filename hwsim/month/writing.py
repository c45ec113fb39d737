"""Draws a month, and writes its files."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.layout import Layout
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.supervision.events import Event
from llrfdiag.hwsim.linac.drawn import regular_layout
from llrfdiag.hwsim.month.logs import CHANNELS, linac_log, station_log
from llrfdiag.hwsim.month.plan import (
    CAVITY,
    DAY,
    HOUR,
    LIMITS,
    MINUTE_S,
    REPETITION_HZ,
    WEEK,
    Following,
    Plan,
)
from llrfdiag.hwsim.month.planted import Problem, ProblemKind, plant_problems
from llrfdiag.hwsim.month.routine import add_maintenance_day, add_routine
from llrfdiag.hwsim.month.values import KEYS, PULSE_NOISE, Values, draw_values
from llrfdiag.ioc.history.database import LINAC_FOLDER, Database, history_path
from llrfdiag.ioc.history.entries import LogEntry
from llrfdiag.ioc.history.periods import MINUTE_NS
from llrfdiag.ioc.history.writing import write_history
from llrfdiag.ioc.pvs import simulator as pvs

CONTEXT, _CONTEXT_UNIT, _STATE_DIR = "gallery", pvs.GALLERY.units, "state"
# Five for the problems, and those that have the routine's stray arc and short alarm.
_FEWEST_STATIONS = len(ProblemKind) + 2
# The extremes of a minute's pulses lie so many sigmas from its mean.
_EXTREME_SIGMAS = 3.7


class Month(NamedTuple):
    """What was written, and the truth. Times are POSIX."""

    config: Path
    start_ns: int
    end_ns: int
    problems: tuple[Problem, ...]
    # By station: the value that follows the gallery's temperature, harmlessly or not.
    following: dict[str, Following]


def write_month(
    folder: Path,
    end_ns: int,
    *,
    seed: int = 0,
    stations: int = 48,
    days: int = 30,
    planted: bool = True,
    minute_days: int = 1,
) -> Month:
    """Write `month.yaml` and its state folder, as after so many `days` of a linac's IOC.

    Without the `planted` problems it is a healthy month. The files have all the hours and events,
    and the minutes of the last `minute_days`, which take most of the time. An IOC keeps seven.
    """
    if stations < _FEWEST_STATIONS or days * DAY < WEEK:
        raise UserError(f"a simulated month needs {_FEWEST_STATIONS} stations and 7 days, or more")
    if (state := folder / _STATE_DIR).exists():
        raise UserError(f"{state} is there already, and a simulated month would be mixed into it")
    layout, last = regular_layout(stations), end_ns // MINUTE_NS
    first = (last - days * DAY) // HOUR * HOUR
    plan = Plan(layout, first, last - first, np.random.default_rng([seed, 0]))
    names = list(map(str, plan.rng.permutation(layout.cavities)))
    add_maintenance_day(plan)
    add_routine(plan, names[len(ProblemKind) :])
    problems = plant_problems(plan, names[: len(ProblemKind)]) if planted else ()
    split = max(0, plan.minutes - minute_days * DAY) // HOUR * HOUR
    for number, name in enumerate(layout.cavities, 1):
        values = draw_values(plan, plan.stations[name], np.random.default_rng([seed, number]))
        _write_station(history_path(state, name), plan, name, values, split)
    linac = Database(history_path(state, LINAC_FOLDER))
    for entry in _entries(linac_log(plan)):
        linac.put_event(entry)
    linac.write()
    config = folder / "month.yaml"
    config.write_text(
        yaml.safe_dump(_configuration(layout), sort_keys=False, default_flow_style=None)
    )
    following = {name: it for name, station in plan.stations.items() for it in station.following}
    return Month(config, plan.time_ns(0), plan.time_ns(plan.minutes), problems, following)


def _configuration(layout: Layout) -> dict[str, object]:
    groups = {
        it.name: {"shares": it.shares.value, "cavities": list(it.cavities)} for it in layout.groups
    }
    timing = ("rf_on", "flattop", "rf_off", "beam_on", "beam_off")
    return {
        "prefix": "LLRF:",
        "state_dir": _STATE_DIR,
        "linac": {"groups": groups},
        "defaults": {
            "frequency_hz": CAVITY.frequency_hz,
            "half_bandwidth_hz": CAVITY.half_bandwidth_hz,
            "coupling_beta": CAVITY.coupling_beta,
            "sample_period_s": CAVITY.sample_period_s,
            "repetition_hz": REPETITION_HZ,
            "timing_s": {key: getattr(CAVITY.timing_s, key) for key in timing},
            "inputs": {"packed": "SIM:{name}:PACKED", "channels": list(CHANNELS)},
            "context": {CONTEXT: pvs.LINAC_PREFIX + pvs.GALLERY.suffix},
        },
        "cavities": {name: {} for name in layout.cavities},
    }


def _entries(events: Iterable[Event]) -> list[LogEntry]:
    entries, logged_ns = [], 0
    for it in events:
        logged_ns = max(it.time_ns, it.confirmed_ns, logged_ns + 1)
        parts = tuple(part.value for part in it.parts)
        rest = (it.text, "", it.severity, it.values, it.cavities)
        entries.append(LogEntry(logged_ns, it.time_ns, it.kind.value, parts, *rest))
    return entries


def _write_station(path: Path, plan: Plan, name: str, values: Values, split: int) -> None:
    """By the hour up to the minute `split`, and by the minute from there."""
    log = station_log(plan, name, values)
    measured = values.running & ~values.rf_off
    states = {
        "watched": values.running,
        "measured": measured,
        "minor": measured & (log.levels == 1),
        "major": measured & (log.levels == 2),
        "rf_off": values.running & values.rf_off,
    }
    lowest = values.shown - _EXTREME_SIGMAS * PULSE_NOISE[:, None]
    highest = values.shown + _EXTREME_SIGMAS * PULSE_NOISE[:, None]
    for minute, arc in plan.stations[name].arcs.items():
        lowest[KEYS.index("loaded_q_change_percent"), minute] = -arc.fall_percent
    temperature, events = np.where(values.running, plan.temperature, np.nan), _entries(log.events)
    for start, stop, step in ((0, split, HOUR), (split, plan.minutes, 1)):
        if start == stop:
            continue

        def steps(
            series: FloatArray, span: slice = slice(start, stop), step: int = step
        ) -> FloatArray:
            return series[..., span].reshape(*series.shape[:-1], -1, step)

        extremes = np.fmin.reduce(steps(lowest), -1), np.fmax.reduce(steps(highest), -1)
        write_history(
            path,
            plan.time_ns(start),
            dict(zip(KEYS, _mean(steps(values.shown)), strict=True)),
            step_ns=step * MINUTE_NS,
            extremes=dict(zip(KEYS, zip(*extremes, strict=True), strict=True)),
            sigmas=dict(zip(KEYS, PULSE_NOISE, strict=True)),
            seconds={key: steps(MINUTE_S * it).sum(-1) for key, it in states.items()},
            context={CONTEXT: (_CONTEXT_UNIT, _mean(steps(temperature)))},
            events=events,
            state=log.saved,
            limits=LIMITS,
        )
        events = []


def _mean(steps: FloatArray) -> FloatArray:
    """Along the last axis, of what is known."""
    known = np.isfinite(steps)
    counts = known.sum(-1)
    return np.asarray(steps.sum(-1, where=known) / np.where(counts, counts, np.nan))
