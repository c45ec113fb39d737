"""Takes a sample from live PVs, and finds how their timestamps tell one pulse from the next."""

import copy
import time
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from llrfdiag.commissioning.listening import DURATION_S, connection_problems
from llrfdiag.commissioning.sample import Sample, Signal
from llrfdiag.commissioning.stamps import LOSS_ADVICE, find_match
from llrfdiag.config import Match
from llrfdiag.errors import UserError
from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES
from llrfdiag.ioc.inputs.events import Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.link import Link, Parcel, Update, unpack
from llrfdiag.ioc.inputs.matcher import Matcher
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.inputs.search import PvSearch

# A few more than a calibration takes, since the first and the last may be incomplete.
_UPDATES = CALIBRATION_PULSES + 4
# A machine that has shown a sign of life gets this long to send a few pulses.
_SLOW_S, _FEW_UPDATES = 30.0, 4


def _listen(
    network: Network, names: Sequence[str], duration_s: float | None
) -> tuple[list[Link], list[Update]]:
    """What each PV sent; and the latest updates of all, in their order of arrival."""
    kept = deque[Parcel](maxlen=len(names) * _UPDATES)
    links = network.links(names, kept.append, pulsed=True)
    search, started_s = PvSearch(links), time.monotonic()
    try:
        for link in links:
            link.open()
        while (updates := links[0].updates) < _UPDATES or not all(k.connected for k in links):
            time.sleep(0.02)
            search.step(now_s := time.monotonic())
            if now_s - started_s > (
                duration_s or (_SLOW_S if 0 < updates < _FEW_UPDATES else DURATION_S)
            ):
                break
        return list(map(copy.copy, links)), list(map(unpack, kept.copy()))
    finally:
        for link in links:
            link.close()


def _assemble(
    names: Sequence[str], updates: Sequence[Update], pulsed: Sequence[int], match: Match
) -> list[ReceivedPulse]:
    """The pulses that the IOC would make of these updates."""
    matcher = Matcher([names[index] for index in pulsed], Matching.of(match), None)
    for index, stamp_ns, invalid, samples, arrived_s, stored in updates:
        if index in pulsed and not stored:
            matcher.add(pulsed.index(index), stamp_ns, arrived_s, samples, invalid)
    matcher.idle(updates[-1].arrived_s + _SLOW_S)
    if pulses := [event for event in matcher.events if isinstance(event, ReceivedPulse)]:
        return pulses[-CALIBRATION_PULSES:]
    losses = [event for event in matcher.events if isinstance(event, PulseLoss)]
    if not losses:
        raise UserError("no whole pulse arrived. Listen for longer, with --duration")
    loss = losses[len(losses) // 2]
    raise UserError(f"no whole pulse arrived: {loss.reason}. {LOSS_ADVICE[loss.cause]}")


def tap(channels: Mapping[str, Sequence[str]], duration_s: float | None = None) -> Sample:
    """Listen to the PVs of each channel, the pickup's first. Raises UserError."""
    names = [name for each in channels.values() for name in each]
    network = Network()
    links, updates = _listen(network, names, duration_s)
    by_name = dict(zip(names, links, strict=True))
    # A table that is posted only when it changes is silent in most pulses.
    command = channels.get("drive", ())
    silent = command and all(2 * by_name[name].updates < links[0].updates for name in command)
    static = command if silent else ()
    if problems := connection_problems(links, static):
        raise UserError("\n".join(problems))

    pulsed = [index for index, name in enumerate(names) if name not in static]
    stamps = [[u.stamp_ns for u in updates if u.source == n and not u.stored] for n in pulsed]
    match, shown = find_match([np.array(each) for each in stamps])
    pulses = _assemble(names, updates, pulsed, match)

    units = network.units(names)

    def source(name: str) -> Signal:
        index = names.index(name)
        if (table := by_name[name].latest) and name in static:
            return Signal(name, [table.samples] * len(pulses), units[index])
        return Signal(name, [each.arrays[pulsed.index(index)] for each in pulses], units[index])

    return Sample(
        {channel: list(map(source, each)) for channel, each in channels.items()},
        {"drive": {"static": True}} if static else {},
        [each.time_ns for each in pulses],
        match,
        shown,
    )
