"""A history that is locked, and files that are deleted under the IOC, in simulated time."""

import contextlib
import fcntl
import shutil
import sqlite3

import pytest

from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.ioc.history import database
from tests.station.rig import IDENTITY


@contextlib.contextmanager
def locked(bench):
    with contextlib.closing(sqlite3.connect(bench.folder / "history.sqlite")) as file:
        file.execute("BEGIN EXCLUSIVE")
        yield


def arc(bench, then=12):
    bench.plant.arc()
    bench.play(then)


@pytest.fixture
def tripped(make):
    """It was stopped after two arcs, of which the second tripped the RF."""
    bench = make(**IDENTITY)
    bench.play(15)
    arc(bench)
    arc(bench, 1)
    bench.plant.operate(rf_enabled=False)
    bench.play(30)
    bench.stop()
    return bench


def test_the_start_does_not_wait_for_a_locked_history(tripped, monkeypatch):
    connect, waits_ms = sqlite3.connect, []

    def noting(*arguments, **options):
        file = connect(*arguments, **options)
        waits_ms.extend(file.execute("PRAGMA busy_timeout").fetchone())
        return file

    with locked(tripped):
        monkeypatch.setattr(database.sqlite3, "connect", noting)
        tripped.start()
    assert set(waits_ms) == {0}
    assert "database is locked" in tripped.get("STATE:TEXT")
    assert tripped.get("ALERT:STORAGE") == "Minor"


def test_what_stood_comes_back_when_a_locked_history_opens(tripped):
    shown = ("ARCS", "ARCS:HOUR", "FAULT", "FAULT:FIRST:TEXT", "FAULT:SINCE", "STATE:SINCE")
    before = [tripped.get(suffix) for suffix in (*shown, "ALERT:QL")]
    with locked(tripped):
        tripped.start()
        tripped.play(20)
        tripped.stop()
        assert "the history" in tripped.station.folder.unsaved[0]
        tripped.start()
        tripped.play(20)
    tripped.play(60)
    assert [tripped.get(suffix) for suffix in (*shown, "ALERT:QL")] == before
    assert "locked" not in tripped.get("STATE:TEXT")


@pytest.mark.parametrize("reset", [False, True])
def test_what_happened_while_the_history_was_locked_is_added_to_it(tripped, reset):
    first = tripped.get("FAULT:FIRST:TEXT")
    with locked(tripped):
        tripped.start()
        tripped.plant.operate(rf_enabled=True)
        tripped.play(15)
        arc(tripped)
        if reset:
            tripped.put("FAULT:RESET")
        tripped.plant.inject(receiver_drift_deg=2)
        tripped.play(15)
    tripped.play(60)
    for _ in range(2):
        assert (tripped.get("ARCS"), tripped.get("ARCS:HOUR")) == (3, 3)
        assert tripped.get("FAULT") == "Receiver chain"
        assert tripped.get("FAULT:FIRST") == ("Receiver chain" if reset else "Loaded Q")
        assert reset or tripped.get("FAULT:FIRST:TEXT") == first
        assert [it.kind for it in tripped.events("arc", "fault")] == ["arc"] * 3 + ["fault"]
        tripped.start()
        tripped.play(15)


@pytest.fixture
def edited(make):
    """It has a calibration, an edited limit and an arc, from before its last start."""
    bench = make()
    bench.play(40)
    bench.put("DETUNING.HIGH", 3000)
    arc(bench, 30)
    bench.stop()
    bench.start()
    bench.play(10)
    return bench


@pytest.mark.parametrize("name", ["", "calibration.json", "limits.json", "history.sqlite"])
@pytest.mark.parametrize("stops_at_once", [False, True])
def test_what_is_deleted_is_reported_and_written_again(edited, name, stops_at_once):
    path, made = edited.folder / name, edited.get("CAL:TIME")
    path.unlink() if name else shutil.rmtree(path.parent)
    if not stops_at_once:
        edited.play(60)
        assert name in edited.get("STATE:TEXT") and "Deleted" in edited.get("STATE:TEXT")
        assert edited.get("ALERT:STORAGE") == "Minor"
        edited.put("FAULT:RESET")
        assert "Deleted" not in edited.get("STATE:TEXT")
    edited.stop()
    edited.start()
    assert (edited.get("CAL:TIME"), edited.get("ARCS")) == (made, 1)
    assert edited.records["DETUNING"].limits.high == 3000
    assert (edited.folder / "calibration.pulses.json").exists()
    (event,) = edited.events("damaged")
    assert name in event.text


def test_a_deleted_folder_that_another_ioc_has_taken_is_left_to_it(edited):
    shutil.rmtree(edited.folder)
    edited.folder.mkdir()
    with (edited.folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        edited.play(60)
        assert "in use by another IOC" in edited.get("STATE:TEXT")
        assert [path.name for path in edited.folder.iterdir()] == ["lock"]
    edited.play(60)
    assert load_calibration(edited.folder / "calibration.json")
    with (edited.folder / "lock").open() as lock, pytest.raises(BlockingIOError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
