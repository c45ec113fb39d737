"""Running a server until it is told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any

__all__ = ["run_until_signal"]


def run_until_signal(main: Coroutine[Any, Any, object]) -> None:
    """Run a coroutine to its end, or cancel it on SIGTERM or SIGINT so that it cleans up."""

    async def supervise() -> None:
        task = asyncio.ensure_future(main)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())
