"""Writes that hang or fail, as the clients of a live IOC see them."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from p4p.client.thread import RemoteError

from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.ioc.history.database import read_events
from llrfdiag.ioc.publish.limits import LIMITS_FORMAT
from tests.pva.support import TIMEOUT_S, client, server_settings
from tests.station.rig import IDENTITY, INVALID, MAJOR, Pvs, running_ioc, write_config
from tests.support import free_port, wait_for
from tests.support.client import Refused

SHORT_WAITS = """
from llrfdiag.ioc import process
from llrfdiag.ioc.storage import saver
saver.RETRY_S = process.DEADLINE_S = 1.0
"""
# The captures and the history of CAV01 hang while a file exists.
HANGS = """
import os, time
from llrfdiag.ioc.capture import folders
from llrfdiag.ioc.history.database import Database
def hanging(write):
    def call(first, *more):
        while "CAV01" in str(getattr(first, "path", first)) and os.path.exists({flag!r}):
            time.sleep(0.05)
        return write(first, *more)
    return call
folders.write_capture, Database.write = hanging(folders.write_capture), hanging(Database.write)
"""
NEVER_LOADED = """
import threading
from llrfdiag.ioc import scheduler
scheduler.warm_up = threading.Event().wait
"""


def hang(path):
    """The next write of this file waits for a reader of the pipe that is returned."""
    path.parent.mkdir(parents=True, exist_ok=True)
    os.mkfifo(pipe := path.with_name(f".{path.name}.partial"))
    return pipe


def high_limit(folder):
    return LIMITS_FORMAT.load(folder / "limits.json")["detuning_hz"][1].high


def test_writes_that_hang_fail_their_puts_and_hold_up_no_other_cavity(tmp_path, sim):
    flag, state = tmp_path / "hangs", tmp_path / "state"
    config = write_config(tmp_path, {"CAV01": {}, "CAV02": {}}, captures={"pulses_after": 0})
    patch = SHORT_WAITS + HANGS.format(flag=str(flag))
    with running_ioc(config, sim.port, patch=patch) as (process, ioc), ThreadPoolExecutor() as pool:
        other = Pvs(ioc.client, "T:CAV02:")
        for each in (ioc, other):
            each.running()
            each.put("CAL:START", 1)
        pipes = [hang(state / "CAV01" / name) for name in ("limits.json", "calibration.json")]
        flag.touch()
        writes = {"DETUNING.HIGH": 3000, "CAL:START": 1, "CAPTURE": 1}
        for put in [pool.submit(ioc.put, *write) for write in writes.items()]:
            assert isinstance(put.exception(), Refused)
        with pytest.raises(Refused):
            ioc.put("CAL:UNDO", 1)
        assert ioc.get("ALERT:STORAGE") == "Minor"
        assert "calibration.json" in ioc.get("CAL:TEXT")
        assert "cannot be written: no answer" in ioc.get("STATE:TEXT")
        assert ioc.read("CAPTURE:TEXT").severity == ioc.read("CAL:TEXT").severity == MAJOR
        assert (ioc.get("DETUNING.HIGH"), ioc.read("CAL:UNDO").severity) == (3000, INVALID)

        before = load_calibration(state / "CAV02" / "calibration.json")
        for write in writes.items():
            other.put(*write)
        assert high_limit(state / "CAV02") == 3000 and os.path.exists(other.get("CAPTURE:FILE"))
        assert load_calibration(state / "CAV02" / "calibration.json").time_s > before.time_s
        wait_for(lambda: read_events(state / "CAV02" / "history.sqlite")[-1].capture)
        assert other.get("ALERT:STORAGE") == "OK"

        flag.unlink()
        for pipe in pipes:
            pipe.read_bytes()
        ioc.says("CAPTURE:TEXT", "Saved")
        wait_for(lambda: ioc.read("STATE:TEXT").severity == 0)
        assert high_limit(state / "CAV01") == 3000
        assert process.stop() == 0


def test_a_put_fails_in_time_also_before_the_analysis_has_started(tmp_path, sim):
    hang(tmp_path / "state" / "CAV01" / "limits.json")
    patch = NEVER_LOADED + SHORT_WAITS + "saver.DEADLINE_S = 1.0"
    with running_ioc(write_config(tmp_path), sim.port, patch=patch) as (process, ioc):
        with pytest.raises(Refused):
            ioc.put("DETUNING.HIGH", 3000)
        assert "Starting" in ioc.says("STATE:TEXT", "The edited limits will not outlast a restart")
        assert process.stop() == 0
        assert "CAV01: stopped without saving the edited limits" in process.stderr


def test_a_stop_tries_once_more_what_the_disk_has_refused(tmp_path, sim):
    folder = tmp_path / "state" / "CAV01"
    (obstacle := folder / ".limits.json.partial").mkdir(parents=True)
    with running_ioc(write_config(tmp_path, defaults=IDENTITY), sim.port) as (process, ioc):
        with pytest.raises(Refused):
            ioc.put("DETUNING.HIGH", 3000)
        assert "Is a directory" in ioc.get("STATE:TEXT")
        obstacle.rmdir()
        assert process.stop() == 0
    assert high_limit(folder) == 3000


def test_a_put_over_pv_access_says_why_it_is_not_stored(tmp_path, sim):
    folder, port = tmp_path / "state" / "CAV01", free_port()
    (obstacle := folder / ".limits.json.partial").mkdir(parents=True)
    (folder / ".calibration-after-identity.json.partial").mkdir()
    config = write_config(tmp_path, defaults=IDENTITY, protocols=["ca", "pva"])
    patch = f"import os; os.environ.update({server_settings(port)})"
    with running_ioc(config, sim.port, patch=patch) as (_, ioc), client(port) as pva:
        ioc.running()
        for name, wait in (("DETUNING.HIGH", None), ("CAL:START", True), ("CAL:UNDO", True)):
            with pytest.raises(RemoteError, match=r"a restart would lose it: .* Is a directory"):
                pva.put(f"T:CAV01:{name}", 1, timeout=TIMEOUT_S, wait=wait)
        obstacle.rmdir()
        pva.put("T:CAV01:DETUNING.HIGH", 3000, timeout=TIMEOUT_S)
        assert high_limit(folder) == 3000
