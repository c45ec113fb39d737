"""The diagnostics IOC: stations, their inputs and the servers, on one event loop."""

import asyncio
import logging
import signal
import threading
from pathlib import Path

from llrfdiag.config import Config
from llrfdiag.ioc.process import Process
from llrfdiag.ioc.reload.reloader import Reloader
from llrfdiag.ioc.reload.setup import Setup
from llrfdiag.ioc.sharding import Choice
from llrfdiag.ioc.stats import post_stats
from llrfdiag.ioc.transports.serving import serving

_log = logging.getLogger(__name__)


async def serve(
    config: Config, choice: Choice, port: int | None, path: Path, signalled: threading.Event
) -> None:
    """Run the IOC for a share of the cavities of the configuration at `path`, until cancelled.

    `signalled` says whether SIGUSR1 has come before this could take it.
    """
    setup = Setup.of(config, choice)
    process, cavities = Process(config, setup.share), setup.share.cavities
    async with serving(process.records, config, port) as servers:
        process.claim_state()
        reloader = Reloader(path, choice, setup, process, servers)
        _reload_on_signal(reloader, signalled)
        _log.info("serving %s on port %d", ", ".join(cavities) or "the linac", servers.ca.port)
        others = (
            post_stats(process.own, servers.ca, path),
            process.scheduler.tick_waiting(),
            process.tick_linac(),
            reloader.run(),
        )
        tasks = list(map(asyncio.create_task, others))
        try:
            with process.scheduler.receiver:
                await process.scheduler.run()
        finally:
            for task in tasks:
                task.cancel()
            await process.stop()


def _reload_on_signal(reloader: Reloader, signalled: threading.Event) -> None:
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, reloader.ask, "SIGUSR1")
    # procServ starts its child with signals blocked.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
    if signalled.is_set():
        reloader.ask("SIGUSR1")
