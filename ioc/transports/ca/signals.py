"""Running a server until it is told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any


def run_until_signal(main: Coroutine[Any, Any, object]) -> None:
    """Run a coroutine to its end, or cancel it on a signal so that it cleans up."""

    async def supervise() -> None:
        task = asyncio.ensure_future(main)
        numbers = [signal.SIGTERM, signal.SIGINT]
        # It comes when a console closes, as procServ's does. Under nohup it stays ignored.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        for number in numbers:
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        # procServ starts its child with them blocked.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())
