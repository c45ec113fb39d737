"""The simulator's clock."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Mapping

from llrfdiag.hwsim.live.cavity import ServedCavity
from llrfdiag.hwsim.live.linac import ServedLinac
from llrfdiag.hwsim.live.matched import IocMonitor
from llrfdiag.hwsim.station import ALONE
from llrfdiag.ioc.inputs.network import Network
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.ioc.transports.ca.server import Server

log = logging.getLogger(__name__)

# Not the site's, so that made-up signals reach only the clients that ask for them.
_USUAL_PORT = 5066
# Pulses that are late by less are still sent, so that a busy host leaves no gap in the stamps.
_MAX_LATE_NS = 500_000_000
_WARNING_PERIOD_S = 60
_FOLLOW_S = 0.02


async def serve(
    cavities: Mapping[str, ServedCavity],
    linac: ServedLinac | None,
    port: int | None,
    repetition_hz: float,
    compare: str | None = None,
) -> None:
    """Serve until cancelled. `compare` is the prefix of a diagnostics IOC to follow."""
    records = [record for cavity in cavities.values() for record in cavity.records]
    records += linac.records if linac else []
    async with Server(records, port, usual_port=_USUAL_PORT) as server:
        names = list(cavities)
        served = " to ".join(f"{pvs.PREFIX}{name}" for name in dict.fromkeys((names[0], names[-1])))
        log.info("serving %s on port %d at %g Hz", served, server.port, repetition_hz)
        following = [] if compare is None else [_follow(cavities, compare)]
        await asyncio.gather(_send_pulses(cavities, linac, repetition_hz), *following)


async def _follow(cavities: Mapping[str, ServedCavity], ioc_prefix: str) -> None:
    network = Network()
    with contextlib.ExitStack() as stack:
        followers = []
        for name, cavity in cavities.items():
            cavity.compared = True
            followers.append(IocMonitor(network, f"{ioc_prefix}{name}:", cavity.matched))
            stack.callback(followers[-1].close)
        while True:
            for follower in followers:
                follower.poll(time.monotonic())
            await asyncio.sleep(_FOLLOW_S)


async def _send_pulses(
    cavities: Mapping[str, ServedCavity], linac: ServedLinac | None, repetition_hz: float
) -> None:
    """Stamped on a regular grid."""
    period_ns = round(1e9 / repetition_hz)
    due_ns, quiet_until_s = time.time_ns(), 0.0
    while True:
        around = linac.begin_pulse(due_ns) if linac else {}
        for name, cavity in cavities.items():
            cavity.send_pulse(due_ns, around.get(name, ALONE))
            # Its waveforms leave now, and clients are answered however many cavities there are.
            await asyncio.sleep(0)
        due_ns += period_ns
        late_ns = time.time_ns() - due_ns
        if not -period_ns - _MAX_LATE_NS < late_ns < _MAX_LATE_NS:
            due_ns += late_ns // period_ns * period_ns
            if time.monotonic() > quiet_until_s:
                quiet_until_s = time.monotonic() + _WARNING_PERIOD_S
                log.warning("skipping pulses: the host is too busy, or its clock was set")
        await asyncio.sleep((due_ns - time.time_ns()) / 1e9)
