"""The order of a trip in words, and as an event."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from llrfdiag.estimator.linac.evidence import LOSSES, Evidence, Occasion, Shown, Why
from llrfdiag.estimator.linac.layout import LINAC, Layout
from llrfdiag.estimator.linac.order import (
    ENDS,
    FINDING_NUMBER,
    Finding,
    Order,
    Placed,
    put_in_order,
)
from llrfdiag.estimator.supervision.events import Event, EventKind
from llrfdiag.estimator.supervision.wording import onset_in_words

_Item = TypeVar("_Item")
# The text has so many steps, earlier signs and runs of names. `analyze` lists every station.
_MOST_STEPS, _MOST_EARLIER, _MOST_RUNS = 4, 3, 6
WORDS = {
    Shown.ARC: "arc",
    Shown.QUENCH: "quench",
    Shown.LOSS: "arc or quench",
    Shown.DETUNING: "detuning",
    Shown.BEAM_LOST: "RF ended without beam",
    Shown.COMMAND: "command withdrawn",
    Shown.FORWARD: "forward wave ended under a standing command",
    Shown.UNKNOWN: "RF ended",
    Shown.RF_OFF: "RF went off between two pulses",
    Shown.STOPPED: "pulses stopped",
    Shown.FAULT: "fault",
}


class Story(NamedTuple):
    """What the linac publishes of a post-mortem."""

    order: Order
    # For TRIP:FIRST: a cavity's name, or else a few words such as "Tie".
    first: str
    # The verdict, the sequence, and then what is in doubt.
    sentences: tuple[str, ...]
    event: Event

    @property
    def text(self) -> str:
        """All of it."""
        return self.event.text

    @property
    def along(self) -> dict[str, tuple[int, float]]:
        """By station that failed: how many pulses after the first, and when in that or NaN."""
        first, steps = self.order.first_pulse, (*self.order.steps, *self.order.later)
        return {it.station: (it.pulse - first, it.time_s) for s in steps for it in s}


def _grouped(items: Iterable[_Item], key: Callable[[_Item], str]) -> dict[str, list[_Item]]:
    groups: dict[str, list[_Item]] = {}
    for it in items:
        groups.setdefault(key(it), []).append(it)
    return groups


def in_runs(names: Collection[str], layout: Layout) -> str:
    """As in "CAV02, CAV05 to CAV09"."""
    if len(names) == len(layout.cavities) > 2:
        return f"all {len(names)} stations"
    runs = [list(run) for on, run in itertools.groupby(layout.cavities, names.__contains__) if on]
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs]
    more = sum(map(len, runs[_MOST_RUNS:]))
    return ", ".join(texts[:_MOST_RUNS]) + (f" and {more} more" if more else "")


def by_reason(reasons: Mapping[str, str], layout: Layout) -> str:
    """As in "CAV25 to CAV48 (shard 2 is down)"."""
    groups = _grouped(reasons, reasons.__getitem__).items()
    return "; ".join(f"{in_runs(names, layout)} ({why})" for why, names in groups)


def what(it: Placed) -> str:
    """What a station showed, without its time."""
    if it.of_beam:
        return "beam lost"
    return f"{it.sign.part.label} fault" if it.sign.part else WORDS[it.sign.shown]


def _pulses_from(pulse: int, first_pulse: int) -> str:
    apart = abs(pulse - first_pulse)
    side = "later" if pulse > first_pulse else "earlier"
    return f"{apart} pulse{'s' * (apart > 1)} {side}" if apart else ""


def _when(signs: Sequence[Placed], first_pulse: int) -> str:
    """As in " at 612 +/- 3 us, 1 pulse later", for signs of one kind in one step."""
    pulses, times = {it.pulse for it in signs}, sorted(it.time_s for it in signs)
    text = ""
    if len(pulses) == 1 and all(map(math.isfinite, times)):
        low, high = (f"{1e6 * it:.0f}" for it in (times[0], times[-1]))
        text = f" at {low} us" if low == high else f" at {low} to {high} us"
        text = f" at {onset_in_words(times[0], signs[0].sigma_s)}" if len(signs) == 1 else text
    if len(signs) == 1 and (sign := signs[0].sign).shown in LOSSES:
        text += f" (RF ended at {1e6 * sign.rf_end_s:.0f} us)" if sign.is_cut else " (RF stayed on)"
    apart = _pulses_from(min(pulses), first_pulse)
    return text + (f", {apart}" if apart else "")


def _step(signs: Sequence[Placed], layout: Layout, first_pulse: int) -> str:
    return "; ".join(
        f"{in_runs({it.station for it in alike}, layout)}: {words}{_when(alike, first_pulse)}"
        for words, alike in _grouped(signs, what).items()
    )


def _shared(leaders: Sequence[Placed], layout: Layout) -> str:
    """What a tie points to."""
    names = {it.station for it in leaders}
    for group in layout.groups:
        if names == set(group.cavities) != set(layout.cavities):
            return f" They are the group {group.name}, and share their {group.shares}."
    if all(it.sign.shown in ENDS for it in leaders):
        return " None shows a cause of its own, so look at the interlock or what else they share."
    return ""


def _verdict(order: Order, layout: Layout) -> str:
    pulse, leaders = order.first_pulse, order.steps[0] if order.steps else ()
    seen = " of those seen" * bool(order.unseen)
    step = _step(order.leaders, layout, pulse)
    step = f"A{step[1:]}" if step.startswith("all ") else step
    match order.finding:
        case Finding.STATION:
            (it,) = leaders
            first = f" went first{seen}" * (len(layout.cavities) > 1)
            return f"{it.station}{first}: {what(it)}{_when(leaders, pulse)}."
        case Finding.TIE:
            return f"A tie for first{seen}. {step}." + _shared(leaders, layout)
        case Finding.UNDECIDED:
            return f"The clocks disagree too much to tell which went first. {step}."
        case Finding.BEAM:
            how = "before any RF failed" if leaders else "and no RF failed"
            return f"No station{seen} went first: the beam was lost {how}. {step}."
        case Finding.NOTHING:
            return f"No station{seen} failed in these pulses."


def _sequence(order: Order, layout: Layout) -> Iterator[str]:
    steps = list(order.steps if order.finding is Finding.BEAM else order.steps[1:])
    beam = () if order.finding is Finding.BEAM else order.beam
    if timed := beam and math.isfinite(beam[0].time_s):
        middle = order.beam[len(order.beam) // 2]
        steps.insert(sum(step[0].latest < middle.latest for step in steps), order.beam)
    steps += order.later
    # Steps of one kind in one pulse are told as one, with the range of their times.
    runs = itertools.groupby(steps, lambda step: {(what(it), it.pulse) for it in step})
    steps = [tuple(itertools.chain(*run)) for _, run in runs]
    for step in steps[:_MOST_STEPS]:
        yield f"Then {_step(step, layout, order.first_pulse)}."
    if rest := {it.station for step in steps[_MOST_STEPS:] for it in step if not it.of_beam}:
        yield f"Then {in_runs(rest, layout)}."
    if beam and not timed:
        when = _pulses_from(beam[0].pulse, order.first_pulse) or "in that pulse"
        yield f"The beam was gone {when}."
    if earlier := [_step([it], layout, order.first_pulse) for it in order.earlier]:
        more = f"; and {len(earlier) - _MOST_EARLIER} more" * (len(earlier) > _MOST_EARLIER)
        yield f"Before that, {'; '.join(earlier[:_MOST_EARLIER])}{more}."


def _doubts(order: Order, layout: Layout) -> Iterator[str]:
    if order.finding is Finding.STATION:
        # A station that is cut just after it lost its beam does not show that loss itself.
        (first,), timed = order.leaders, [it for it in order.beam if math.isfinite(it.time_s)]
        only_cut = first.sign.shown in (*ENDS, Shown.FORWARD)
        if only_cut and not all(first.before(it) for it in timed):
            yield "The beam may have been lost first, so look at machine protection too."
    if order.unseen:
        which = "One of them" if len(order.unseen) > 1 else "It"
        yield f"Not seen: {by_reason(order.unseen, layout)}. {which} may have been first."
    if offsets := {name: it.offset_s for name, it in order.clocks.items() if it.disagrees}:
        worst_s = max(offsets.values(), key=abs)
        size = f"{abs(worst_s):.3g} s" if abs(worst_s) >= 1 else f"{1e3 * abs(worst_s):.3g} ms"
        yield (
            f"The timestamps of {in_runs(offsets, layout)} seem {'up to ' * (len(offsets) > 1)}"
            f"{size} {'ahead of' if worst_s > 0 else 'behind'} the others'. Check their clocks,"
            " and whether an IOC is overloaded."
        )


def _event(order: Order, text: str) -> Event:
    leaders = order.leaders
    failed = tuple(it.station for step in (*order.steps, *order.later) for it in step)
    values: dict[str, float] = {
        "finding": FINDING_NUMBER[order.finding],
        "stations": len(failed),
        "unseen": len(order.unseen),
    }
    if order.finding is Finding.STATION:
        (it,) = leaders
        times = {"began_s": it.time_s, "began_sigma_s": it.sigma_s} if it.time_s >= 0 else {}
        values |= times | ({"rf_end_s": it.sign.rf_end_s} if it.sign.is_cut else {})
    trusted = (it.sign.time_ns for it in leaders if not it.clock.disagrees)
    time_ns = min(trusted, default=order.occasion.time_ns)
    severity = 0 if order.occasion.why is Why.BUTTON and not failed else 2
    return Event(LINAC, EventKind.LINAC_TRIP, time_ns, text, (), severity, values, cavities=failed)


def tell(
    layout: Layout,
    stations: Mapping[str, Evidence],
    occasion: Occasion,
    missing: Mapping[str, str] = {},
) -> Story:
    """Order the stations, and say it. The event's `cavities` are those that failed, in order.

    `missing` says why a station of the layout has no evidence, as in "shard 2 is down".
    """
    order = put_in_order(layout, stations, occasion, missing)
    failed = {it.station for step in (*order.steps, *order.later) for it in step}
    out = {name for name in failed if stations[name].out_of_service}
    notes = [f"Out of service: {in_runs(out, layout)}."] if out else []
    sentences = (
        _verdict(order, layout),
        *notes,
        *_sequence(order, layout),
        *_doubts(order, layout),
    )
    # One that was not seen may have stopped the beam.
    none = "None of those seen" * bool(order.unseen)
    first = {
        Finding.TIE: "Tie",
        Finding.UNDECIDED: "Clocks disagree",
        Finding.BEAM: none or "None: beam lost first",
        Finding.NOTHING: none or "None",
    }.get(order.finding) or order.first[0] + " (out of service)" * (order.first[0] in out)
    return Story(order, first, sentences, _event(order, " ".join(sentences)))
