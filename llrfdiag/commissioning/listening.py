"""Listens to the inputs exactly as the IOC would, and keeps what came."""

import copy
import os
import time
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from llrfdiag.commissioning.context import described
from llrfdiag.config import CavityConfig
from llrfdiag.config.names import parse_name
from llrfdiag.ioc.inputs.events import Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.link import Link
from llrfdiag.ioc.inputs.receiver import InputReceiver

_ENOUGH_PULSES, _PULSES_KEPT = 20, 12
DURATION_S, _DURATION_PERIODS = 5.0, 4.5


@dataclass
class Heard:
    """What one cavity's inputs sent."""

    config: CavityConfig
    # Copies, since a link forgets its state as it closes.
    links: list[Link] = field(default_factory=list)
    pulses: deque[ReceivedPulse] = field(default_factory=lambda: deque(maxlen=_PULSES_KEPT))
    times_ns: list[int] = field(default_factory=list)
    losses: list[PulseLoss] = field(default_factory=list)
    # By channel: why the last pulses came without it.
    incomplete: dict[str, str] = field(default_factory=dict)
    # In words: the context PVs that have a value, and those that have none.
    context: tuple[Sequence[str], Sequence[str]] = ((), ())


def listen(cavities: Iterable[CavityConfig], duration_s: float | None = None) -> list[Heard]:
    """Listen for `duration_s`; without one, until enough has come or clearly will not."""
    heard = [Heard(config) for config in cavities]
    slowest_hz = min(each.config.repetition_hz or 1.0 for each in heard)
    with InputReceiver() as receiver:
        feeds = [
            receiver.add(config.inputs.sources, Matching.of(config.match), config.repetition_hz)
            for config in (each.config for each in heard)
        ]
        contexts = [receiver.add_context(each.config.context) for each in heard]
        links = [pv.link for context in contexts for pv in context.values()]
        end_s = time.monotonic() + (duration_s or max(DURATION_S, _DURATION_PERIODS / slowest_hz))
        while time.monotonic() < end_s:
            time.sleep(0.01)
            for each, feed in zip(heard, feeds, strict=True):
                for event in feed.poll(1000):
                    if isinstance(event, ReceivedPulse):
                        each.pulses.append(event)
                        each.times_ns.append(event.time_ns)
                    else:
                        each.losses.append(event)
            enough = not duration_s and all(len(it.times_ns) >= _ENOUGH_PULSES for it in heard)
            if enough and all(link.latest or link.problem for link in links):
                break
        for each, feed, context in zip(heard, feeds, contexts, strict=True):
            each.context = described(context)
            each.links = list(map(copy.copy, feed.links))
            each.incomplete = feed.incomplete
    return heard


def _not_found(links: Sequence[Link]) -> list[str]:
    """Each protocol searches by its own list of addresses."""
    problems = []
    for protocol in ("ca", "pva"):
        sought = [each for each in links if parse_name(each.name).protocol == protocol]
        if absent := [each.name for each in sought if not (each.connected or each.problem)]:
            advice = "Check the name"
            if len(absent) == len(sought):
                variable = f"EPICS_{protocol.upper()}_ADDR_LIST"
                addresses = os.environ.get(variable, "")
                advice = f"Start their IOC, or add its address to {variable} (now {addresses!r})"
            problems.append(f"not found: {', '.join(absent)}. {advice}")
    return problems


def connection_problems(links: Sequence[Link], static: Collection[str]) -> list[str]:
    """What keeps these PVs from making a pulse at all. The `static` ones need not update."""
    problems = _not_found(links)
    problems += [f"{each.name} {each.problem}" for each in links if each.problem and each.readable]
    connected = [each for each in links if each.connected]
    readable = [each for each in connected if each.readable and not each.problem]
    for complaint, names in {
        "no read access to {}. Ask for it in their IOC's access rules": [
            each.name for each in connected if not each.readable
        ],
        "not a waveform: {}. Name the record that holds the whole pulse": [
            each.name for each in connected if each.length == 1
        ],
        "no updates from {}. Try again while the machine pulses and the records process, "
        "or with a longer --duration": [
            each.name
            for each in readable
            if each.latest is None or not (each.updates or each.name in static)
        ],
    }.items():
        if names:
            problems.append(complaint.format(", ".join(names)))
    return problems
