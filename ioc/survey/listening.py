"""Listens to the inputs exactly as the IOC would, and keeps what came."""

import os
import time
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from llrfdiag.ioc.config import CavityConfig
from llrfdiag.ioc.inputs import Loss, Matching, Pulse, Receiver
from llrfdiag.ioc.inputs.link import Link, unpack

__all__ = ["DURATION_S", "Arrival", "Heard", "arrival_of", "connection_problems", "listen"]

_ENOUGH_PULSES, _PULSES_KEPT = 20, 12
DURATION_S, _DURATION_PERIODS = 5.0, 4.5


class Arrival(NamedTuple):
    """What one PV sent. `samples` is its latest waveform, or None if there was none."""

    name: str
    connected: bool
    readable: bool
    capacity: int
    updates: int
    samples: NDArray[Any] | None = None
    stamp_ns: int = 0
    # How far that stamp was ahead of this host's clock when it arrived.
    ahead_s: float = 0.0


@dataclass
class Heard:
    """What one cavity's inputs sent."""

    config: CavityConfig
    arrivals: list[Arrival] = field(default_factory=list)
    pulses: deque[Pulse] = field(default_factory=lambda: deque(maxlen=_PULSES_KEPT))
    times_ns: list[int] = field(default_factory=list)
    losses: list[Loss] = field(default_factory=list)


def listen(cavities: Iterable[CavityConfig], duration_s: float | None = None) -> list[Heard]:
    """Listen for `duration_s`; without one, until enough has come or clearly will not."""
    heard = [Heard(config) for config in cavities]
    slowest_hz = min(each.config.repetition_hz or 1.0 for each in heard)
    with Receiver() as receiver:
        feeds = [
            receiver.add(config.inputs.sources, Matching.of(config.match), config.repetition_hz)
            for config in (each.config for each in heard)
        ]
        end_s = time.monotonic() + (duration_s or max(DURATION_S, _DURATION_PERIODS / slowest_hz))
        while time.monotonic() < end_s:
            time.sleep(0.01)
            for each, feed in zip(heard, feeds, strict=True):
                for event in feed.poll(1000):
                    if isinstance(event, Pulse):
                        each.pulses.append(event)
                        each.times_ns.append(event.time_ns)
                    else:
                        each.losses.append(event)
            if not duration_s and all(len(each.times_ns) >= _ENOUGH_PULSES for each in heard):
                break
        for each, feed in zip(heard, feeds, strict=True):
            each.arrivals = [arrival_of(link) for link in feed.links]
    return heard


def arrival_of(link: Link) -> Arrival:
    """What has come over a link so far."""
    arrival = Arrival(link.name, link.connected, link.readable, link.length, link.updates)
    if (latest := link.latest) is None:
        return arrival
    stamp_ns, _, samples = unpack(latest)
    ahead_s = stamp_ns * 1e-9 - time.time() + time.monotonic() - link.updated_s
    return arrival._replace(samples=samples, stamp_ns=stamp_ns, ahead_s=ahead_s)


def connection_problems(arrivals: Sequence[Arrival], static: Collection[str]) -> list[str]:
    """What keeps these PVs from making a pulse at all. The `static` ones need not update."""
    problems = []
    if absent := [each.name for each in arrivals if not each.connected]:
        advice = "Check the name"
        if len(absent) == len(arrivals):
            addresses = os.environ.get("EPICS_CA_ADDR_LIST", "")
            advice = (
                f"Start their IOC, or add its address to EPICS_CA_ADDR_LIST (now {addresses!r})"
            )
        problems.append(f"not found: {', '.join(absent)}. {advice}")
    connected = [each for each in arrivals if each.connected]
    readable = [each for each in connected if each.readable]
    for complaint, names in {
        "no read access to {}. Ask for it in their IOC's access rules": [
            each.name for each in connected if not each.readable
        ],
        "not a waveform: {}. Name the record that holds the whole pulse": [
            each.name for each in connected if each.capacity == 1
        ],
        "no updates from {}. Try again while the machine pulses and the records process, "
        "or with a longer --duration": [
            each.name
            for each in readable
            if each.samples is None or not (each.updates or each.name in static)
        ],
    }.items():
        if names:
            problems.append(complaint.format(", ".join(names)))
    return problems
