import asyncio
import functools

import pytest

from tests.scenarios.bench import Bench


@pytest.fixture
def make(tmp_path, monkeypatch):
    """Makes a bench. Its event loop never turns, and is only there for completions."""
    loop = asyncio.new_event_loop()
    asyncio._set_running_loop(loop)
    yield functools.partial(Bench, tmp_path, monkeypatch)
    asyncio._set_running_loop(None)
    loop.close()
