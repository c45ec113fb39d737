import os
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.alarm_server.room import IOC, Room
from tests.alarm_server.servers import START_S


class Moment(NamedTuple):
    news: list[str]
    alarms: dict[str, str]


def _home(variable, jars):
    if not os.environ.get(variable):
        pytest.skip(f"THE ALARM SERVER WAS NOT RUN: set {variable} (see its targets.mk)")
    home = Path(os.environ[variable]).resolve()
    if not any(home.glob(f"{jars}/*.jar")):
        pytest.fail(f"{variable} must name the folder that holds {jars}/, not {home}", False)
    return home


@pytest.fixture(scope="session")
def homes():
    return _home("ALARM_SERVER_HOME", "lib"), _home("KAFKA_HOME", "libs")


@pytest.fixture(scope="module")
def first_start(homes, tmp_path_factory):
    """The room, and how things stood before shard 1 first started and once it had calibrated."""
    with Room(tmp_path_factory.mktemp("room")) as room:
        room.open_console(*homes)
        room.start_simulator()
        room.start_shard(2)
        room.start_server()
        room.console.wait(IOC, START_S, severity="UNDEFINED")
        before = Moment(room.news(), room.alarms())
        room.restart_ioc()
        after = Moment(room.news(), room.alarms())
        room.acknowledge(IOC, "OK")
        yield room, before, after


@pytest.fixture
def room(first_start):
    """Each test has cavities or faults of its own, and hears whatever sounds in the whole tree."""
    return first_start[0]
