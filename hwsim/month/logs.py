"""The month's events. The IOC's own supervisor, trip story and common causes word them."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.linac.common import CommonCauses
from llrfdiag.estimator.linac.evidence import Evidence, Occasion, PulseState, Shown, Sign, Why
from llrfdiag.estimator.linac.readings import Reading, snapshot
from llrfdiag.estimator.linac.story import tell
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.events import Event, EventKind, Output, StatusChange
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limit_alarm import hysteresis
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.hwsim.month.plan import CAVITY, LIMITS, MINUTE_S, REPETITION_HZ, TIME_SIGMA_S, Plan
from llrfdiag.hwsim.month.values import KEYS, Values

CHANNELS = ("pickup", "forward", "reflected", "drive")
_PERIOD_NS = round(1e9 / REPETITION_HZ)
_OFF = Diagnosis(Status.RF_OFF, "RF is off")
# The supervisor sees one pulse a minute. After a change it needs so many to let its alerts fall.
_SETTLING = 5
# The seconds for which the finder of common causes is shown the linac before, in and after a move.
_SHOWN_S = 60, 20, 10


class StationLog(NamedTuple):
    """The events as they are logged, what stands at the end, and each minute's alarm level."""

    events: list[Event]
    saved: SavedState
    levels: NDArray[np.int8]


def station_log(plan: Plan, name: str, values: Values) -> StationLog:
    levels = np.zeros(plan.minutes, np.int8)
    station, events, saved = plan.stations[name], list[Event](), SavedState()
    stops, starts = ({getattr(it, end) for it in plan.outages} for end in ("start", "stop"))

    def take(outputs: Iterable[Output]) -> None:
        nonlocal saved
        for output in outputs:
            if isinstance(output, Event):
                events.append(output)
            elif isinstance(output, SavedState):
                saved = output
            elif isinstance(output, StatusChange):
                levels[minute:] = output.status.verdict.level

    def play(pulse: Diagnosis, time_ns: int) -> None:
        take(supervisor.step(pulse, time_ns / 1e9, time_ns))
        take(supervisor.tick(time_ns / 1e9, time_ns))

    for minute in _eventful_minutes(values, [*station.arcs, *station.cuts, *values.zeroed]):
        time_ns = plan.time_ns(minute)
        if minute in starts or not minute:
            supervisor = Supervisor(name, LIMITS, 1, CHANNELS, Circumstances(MINUTE_S))
            supervisor.restore(saved, time_ns / 1e9, time_ns)
            events.append(_started(name, time_ns))
        if minute in stops:
            take([*supervisor.close(), _stopped(name, time_ns)])
        if not values.running[minute]:
            continue
        if minute in values.zeroed:
            text = "Calibrated by operator@console, with a residual of 0.04%"
            take(supervisor.calibrated(text, values.zeroed[minute], time_ns))
        shown = dict(zip(KEYS, values.shown[:, minute].tolist(), strict=True))
        pulse = Diagnosis(Status.OK, **shown, rf_end_s=CAVITY.timing_s.rf_off)
        play(_OFF if values.rf_off[minute] else pulse, time_ns)
        arc, cut, odd = station.arcs.get(minute), station.cuts.get(minute), pulse
        if arc:
            odd = odd._replace(
                loaded_q_change_percent=-arc.fall_percent,
                loss_onset_s=arc.onset_s,
                loss_onset_sigma_s=TIME_SIGMA_S,
                loss_kind="arc",
            )
        if cut:
            odd = odd._replace(cut=cut, rf_end_s=cut.rf_end_s, loaded_q_change_percent=math.nan)
        if arc or cut:
            play(odd, _incident_ns(plan, minute))
            play(_OFF if cut else pulse, _incident_ns(plan, minute) + _PERIOD_NS)
    return StationLog(events, saved, levels)


def _eventful_minutes(values: Values, incidents: list[int]) -> list[int]:
    """The supervisor is spared the minutes in which it would have nothing to say."""
    edges = np.array([LIMITS[key] for key in KEYS])
    margins = np.array([[hysteresis(LIMITS[key])] for key in KEYS])
    edges = np.hstack([edges, edges - np.sign(edges) * margins])
    states = [values.rf_off, values.running]
    for series, own in zip(values.shown, edges, strict=True):
        if np.any(abs(series) >= abs(own).min()):
            states += [*(series >= own[:, None]), *(series <= own[:, None])]
    changes = np.flatnonzero(np.diff(states).any(axis=0)) + 1
    around = np.concatenate([[0], changes, incidents])[:, None] + np.arange(-1, _SETTLING)
    return list(map(int, np.unique(around.clip(0, values.running.size - 1))))


def _incident_ns(plan: Plan, minute: int) -> int:
    """An arc or a trip comes in the last second of its minute."""
    return plan.time_ns(minute + 1) - 10**9


def _started(name: str, time_ns: int) -> Event:
    return Event(name, EventKind.STARTED, time_ns, "The IOC started")


def _stopped(name: str, time_ns: int) -> Event:
    return Event(name, EventKind.STOPPED, time_ns, "The IOC was stopped")


def linac_log(plan: Plan) -> list[Event]:
    """The linac's events, in order."""
    tripped = sorted({minute for station in plan.stations.values() for minute in station.cuts})
    events = [*(_trip(plan, minute) for minute in tripped), *_common_moves(plan)]
    return sorted(events, key=lambda it: it.time_ns)


def _trip(plan: Plan, minute: int) -> Event:
    time_ns, timing, evidence = _incident_ns(plan, minute), CAVITY.timing_s, {}
    for name, station in plan.stations.items():
        cut, signs = station.cuts.get(minute), list[Sign]()
        if cut:
            times_s = cut.began_s, cut.began_sigma_s, cut.rf_end_s, cut.rf_end_sigma_s
            signs.append(Sign(Shown(cut.cause.value), time_ns, *times_s))
        after = PulseState.NO_RF if cut else PulseState.NO_BEAM
        pulses = [
            (time_ns + k * _PERIOD_NS, after if k > 0 else PulseState.BEAM) for k in range(-5, 3)
        ]
        evidence[name] = Evidence(
            CAVITY.sample_period_s,
            timing.rf_on,
            timing.rf_off,
            math.nan if timing.beam_on is None else timing.beam_on,
            id_mask=0,
            delay_s=math.nan,
            pulses=tuple(pulses),
            signs=tuple(signs),
        )
    first = next(name for name, it in evidence.items() if it.signs)
    return tell(plan.layout, evidence, Occasion(Why.TRIP, time_ns, first)).event


def _common_moves(plan: Plan) -> Iterator[Event]:
    bands, (before_s, moved_s, after_s) = [LIMITS[key] for key in KEYS], _SHOWN_S
    still = Reading([0.0] * len(KEYS), [0.01 * band.high for band in bands], bands, 0)
    for names, move in plan.common:
        finder, (_, began, _, ended) = CommonCauses(plan.layout), move.minutes
        moved = still._replace(values=[move.sizes[1] * (key == move.key) for key in KEYS])
        for minute, seconds in ((began, range(-before_s, moved_s)), (ended, range(after_s))):
            for second in seconds:
                readings = dict.fromkeys(plan.stations, still)
                readings |= dict.fromkeys(names if minute == began and second >= 0 else (), moved)
                time_ns = plan.time_ns(minute) + second * 10**9
                yield from finder.step(snapshot(plan.layout, time_ns, readings)).events
