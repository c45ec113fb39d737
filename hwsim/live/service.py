"""The simulator's clock."""

import asyncio
import logging
import time
from collections.abc import Sequence

from llrfdiag.hwsim import pvs
from llrfdiag.hwsim.live.cavity import ServedCavity
from llrfdiag.ioc.ca import Server

__all__ = ["cavity_names", "serve"]

log = logging.getLogger(__name__)

# Pulses that are late by less are still sent, so that a busy host leaves no gap in the stamps.
_MAX_LATE_NS = 500_000_000
_WARNING_PERIOD_S = 60


def cavity_names(count: int) -> list[str]:
    """CAV01, CAV02 and so on."""
    return [f"CAV{number:02}" for number in range(1, count + 1)]


async def serve(cavities: Sequence[ServedCavity], port: int, repetition_hz: float) -> None:
    """Send pulses, stamped on a regular grid, until cancelled."""
    period_ns = round(1e9 / repetition_hz)
    async with Server([record for cavity in cavities for record in cavity.records], port):
        names = cavity_names(len(cavities))
        served = " to ".join(f"{pvs.PREFIX}{name}" for name in dict.fromkeys((names[0], names[-1])))
        log.info("serving %s on port %d at %g Hz", served, port, repetition_hz)
        due_ns, quiet_until_s = time.time_ns(), 0.0
        while True:
            for cavity in cavities:
                cavity.send_pulse(due_ns)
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
