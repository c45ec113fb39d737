"""The history's file, and `llrfdiag events`."""

import contextlib
import csv
import json
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.ioc.history.database import LINAC_FOLDER, Database, history_path, read_events
from llrfdiag.ioc.history.entries import KEPT_OF_A_KIND, LogEntry
from llrfdiag.ioc.history.week import NAMES, WEEK
from tests.station.rig import write_config

FIXTURE = Path(__file__).parents[1] / "fixtures" / "history-1.sqlite"
# Dies with a change half written: the small cache makes SQLite put pages into the file early.
CRASH = """
import os, sqlite3, sys
file = sqlite3.connect(sys.argv[1])
file.execute("PRAGMA cache_size = 1")
file.execute("DELETE FROM events")
file.executemany("INSERT INTO facts VALUES (?, ?)", ((str(n), "x" * 999) for n in range(999)))
os._exit(0)
"""


@pytest.fixture
def path(tmp_path):
    path = history_path(tmp_path / "state", "CAV01")
    path.parent.mkdir(parents=True)
    return Path(shutil.copy(FIXTURE, path))


@pytest.fixture
def events(tmp_path, capsys):
    config = write_config(tmp_path, {"CAV01": {}, "CAV02": {}})

    def run(*options):
        return main(["events", str(config), *options]), *capsys.readouterr()

    return run


def event(number, kind="arc", text=""):
    return LogEntry(1_800_000_000 * 10**9 + number, 1_800_000_000 * 10**9, kind, (), text)


def test_version_1_opens_whole_and_unchanged(path):
    stored = Database(path).load()
    assert [it.kind for it in stored.events] == ["started", "fault", "arc", "limit"]
    assert stored.events[1][1:] == (
        1_700_000_100 * 10**9,
        "fault",
        ("receiver_chain",),
        "MINOR: Receiver chain +2.00 deg.",
        "20231114T221500.000Z-receiver_chain.h5",
        None,
        {},
        (),
    )
    assert stored.state == SavedState(arcs=1, faults={"receiver_chain": 1}, alerts={"loaded_q": 2})
    assert stored.minutes[:, 0].tolist() == [28_333_334, 28_333_335]
    column = stored.minutes[:, 1 + NAMES.index("receiver_drift_deg")]
    np.testing.assert_array_equal(column, [np.nan, 2])
    assert path.read_bytes() == FIXTURE.read_bytes()


def version_of(path):
    with contextlib.closing(sqlite3.connect(path)) as file:
        return file.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_version_is_migrated_whole_by_the_first_write(path, version):
    older = Path(shutil.copy(FIXTURE.with_name(f"history-{version}.sqlite"), path)).read_bytes()
    database, means = Database(path), [*range(len(NAMES))]
    before, new = database.load(), event(1)._replace(severity=2, values={"number": 2})
    database.put_minute(28_333_400, means)
    database.put_event(new)
    database.write()
    after = Database(path).load()
    assert (version_of(path), after.events, after.state) == (4, [*before.events, new], before.state)
    np.testing.assert_array_equal(after.minutes, [*before.minutes, [28_333_400, *means]])
    assert path.with_name(f"history.sqlite.version-{version}").read_bytes() == older


def test_version_3_opens_whole_and_unchanged(path):
    fixture = FIXTURE.with_name("history-3.sqlite")
    stored = Database(Path(shutil.copy(fixture, path))).load()
    assert [it.kind for it in stored.events] == ["started", "fault", "arc", "rf_off", "stopped"]
    fault, arc, trip = stored.events[1:4]
    assert (fault.severity, round(fault.values["receiver_drift_deg"])) == (1, 2)
    assert (arc.severity, arc.values["number"]) == (2, 1)
    state, standing = stored.state, stored.state.standing
    assert (state.arcs, state.onset.time_ns, state.recent.fault) == (1, arc.time_ns, "Arc")
    assert (state.first.fault, state.first.time_ns) == ("Receiver chain", fault.time_ns)
    assert standing.sides == {"receiver_drift_deg": 1, "loaded_q_change_percent": -2}
    assert standing.since_ns == {"receiver_chain": fault.time_ns, "loaded_q": arc.time_ns}
    assert (standing.state, standing.state_since_ns) == ("RF off", trip.time_ns)
    assert len(stored.minutes) == 1 and path.read_bytes() == fixture.read_bytes()


def test_version_2_opens_whole_and_unchanged(path):
    fixture = FIXTURE.with_name("history-2.sqlite")
    stored = Database(Path(shutil.copy(fixture, path))).load()
    assert [(it.kind, it.faults) for it in stored.events[-2:]] == [
        ("fault", ("reference",)),
        ("quench", ("loaded_q",)),
    ]
    column = stored.minutes[:, 1 + NAMES.index("reference_drift_deg")]
    np.testing.assert_array_equal(column, [np.nan, np.nan, 1.5])
    assert stored.state.faults == {"reference": 1}
    assert path.read_bytes() == fixture.read_bytes()


def test_it_is_bounded_and_a_storm_pushes_out_only_its_own_kind_and_part(path):
    database = Database(path)
    for number in range(KEPT_OF_A_KIND + 5):
        database.put_event(event(number))
        database.put_event(event(-1 - number, "fault")._replace(faults=("detuning",)))
    for minute in range(30_000_000, 30_000_000 + WEEK):
        database.put_minute(minute, [0.0] * len(NAMES))
    database.write()
    stored = database.load()
    assert [it.kind for it in stored.events[:4]] == ["started", "fault", "arc", "limit"]
    assert len(stored.events) == 4 + 2 * KEPT_OF_A_KIND
    assert stored.events[-KEPT_OF_A_KIND:] == [event(5 + n) for n in range(KEPT_OF_A_KIND)]
    assert (len(stored.minutes), stored.minutes[0, 0]) == (WEEK, 30_000_000)


def test_a_crash_in_the_middle_of_a_write_loses_nothing(path):
    before = read_events(path)
    subprocess.run([sys.executable, "-c", CRASH, path], check=True)
    assert path.read_bytes() != FIXTURE.read_bytes()
    assert read_events(path) == before


def test_what_a_bad_disk_refused_is_written_later(tmp_path):
    (tmp_path / "folder").touch()
    database = Database(tmp_path / "folder" / "history.sqlite")
    database.put_event(event(1))
    with pytest.raises(OSError, match="exists"):
        database.write()
    (tmp_path / "folder").unlink()
    database.write()
    assert read_events(database.path) == [event(1)]


@pytest.mark.parametrize("damage", [lambda data: data[:5000], lambda data: b"notes" * 100])
def test_a_damaged_file_is_named_and_kept(path, events, damage):
    path.write_bytes(damaged := damage(path.read_bytes()))
    status, _, message = events()
    assert status == 2 and f"{path} is damaged" in message
    database = Database(path)
    assert not database.load().events and "history.sqlite.kept-1" in database.note
    assert path.with_name("history.sqlite.kept-1").read_bytes() == damaged


@pytest.mark.parametrize(
    "damage",
    [
        """REPLACE INTO facts VALUES ('onset', '{"time_nr": 1}')""",
        """REPLACE INTO facts VALUES ('arcs', '"x"')""",
        "REPLACE INTO facts VALUES ('input', '7')",
        "REPLACE INTO facts VALUES ('alerts', '2')",
        "UPDATE events SET capture = x'ff'",
    ],
)
def test_damage_within_a_row_is_damage_too(path, damage):
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        file.execute(damage)
    database = Database(path)
    assert database.load().state == SavedState() and "is damaged" in database.note


def test_the_counts_outlast_a_file_that_is_deleted_under_the_ioc(path):
    database = Database(path)
    state = database.load().state
    path.unlink()
    database.write()
    assert Database(path).load().state == state != SavedState()


def test_events_keep_their_order_where_the_clock_was_set_back(path, events):
    database = Database(path)
    database.put_event(event(1))
    database.put_event(event(2, "rf_off")._replace(time_ns=1_750_000_000 * 10**9))
    database.write()
    assert [line.split()[2] for line in events()[1].splitlines()][-2:] == ["arc", "rf_off"]


def test_a_newer_file_is_left_alone(path):
    with contextlib.closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA user_version = 5")
    newer, database = path.read_bytes(), Database(path)
    for call in (database.load, database.write):
        with pytest.raises(UnreadableError, match="newer llrfdiag"):
            call()
    assert path.read_bytes() == newer


def test_events_are_printed_in_order_across_cavities(path, events):
    other = Database(history_path(path.parents[1], "CAV02"))
    other.put_event(LogEntry(1, 1_700_000_150 * 10**9, "limit", (), '=HYPERLINK("x"); -1'))
    other.write()
    rows = [json.loads(line) for line in events("--json")[1].splitlines()]
    assert [row["cavity"] for row in rows] == ["CAV01", "CAV01", "CAV02", "CAV01", "CAV01"]
    assert rows[0]["capture"] is None
    assert rows[1] == {
        "time": "2023-11-14T22:15:00.000Z",
        "cavity": "CAV01",
        "kind": "fault",
        "faults": ["receiver_chain"],
        "text": "MINOR: Receiver chain +2.00 deg.",
        "capture": str(path.parent / "captures" / "20231114T221500.000Z-receiver_chain.h5"),
        "severity": None,
        "values": {},
    }
    header, row = csv.reader(events("--csv", "--cavity", "cav02")[1].splitlines())
    assert header == list(rows[0])[:6] and row[4].startswith("'=HYPERLINK")
    lines = events("--since", "2023-11-14T22:16Z")[1].splitlines()
    assert [line.split()[1:3] for line in lines] == [["CAV01", "arc"], ["CAV01", "limit"]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--cavity", "CAV02"], "no history of CAV02"),
        (["--cavity", "CAV1"], "did you mean CAV01"),
        (["--since", "lately"], "not a time"),
    ],
)
def test_a_mistake_is_explained(path, events, options, words):
    status, output, message = events(*options)
    assert (status, output) == (2, "") and words in message


def test_events_are_chosen_by_time_and_kind_and_shown_in_local_time(path, events, monkeypatch):
    def chosen(*options):
        return [json.loads(line) for line in events("--json", *options)[1].splitlines()]

    assert [it["kind"] for it in chosen("--kind", "ARC", "fault")] == ["fault", "arc"]
    (fault,) = chosen("--since", "2023-11-14T22:14:59Z", "--until", "+1s")
    assert fault["time"] == "2023-11-14T22:15:00.000Z" and "cavities" not in fault
    assert "comes before" in events("--since", "1 h ago", "--until", "2 h ago")[2]
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        local = chosen("--kind", "fault", "--local")
    time.tzset()
    assert local == [fault | {"time": "2023-11-14T23:15:00.000+01:00"}]


def test_the_linacs_events_stand_among_the_cavities(path, events):
    linac = Database(history_path(path.parents[1], LINAC_FOLDER))
    entry = event(1, "linac_trip", "CAV02 went first")._replace(cavities=("CAV02", "CAV01"))
    linac.put_event(entry._replace(values={"stations": 2}))
    linac.write()
    last = json.loads(events("--json")[1].splitlines()[-1])
    assert (last["cavity"], last["cavities"]) == ("LINAC", ["CAV02", "CAV01"])
    assert last["values"] == {"stations": 2}
    (row,) = csv.DictReader(events("--csv", "--cavity", "linac")[1].splitlines())
    assert (row["cavity"], row["kind"], row["text"]) == ("LINAC", "linac_trip", entry.text)
    assert "LINAC" not in events("--cavity", "CAV01")[1]
