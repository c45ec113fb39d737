"""Hours, totals and context in the file: migration, bounds, and reading."""

import contextlib
import shutil
import sqlite3
import threading
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.formats.versioned import UnreadableError
from llrfdiag.ioc.history import tables
from llrfdiag.ioc.history.database import Database, read_events
from llrfdiag.ioc.history.entries import KEPT_OF_A_KIND, LogEntry
from llrfdiag.ioc.history.periods import HOUR_NS, MINUTE_NS
from llrfdiag.ioc.history.reading import open_history
from llrfdiag.ioc.history.writing import write_history

FIXTURES = Path(__file__).parents[1] / "fixtures"
START_NS = 1_800_000_000 * 10**9
GAIN, PHASE, Q = "forward_gain_db", "receiver_drift_deg", "loaded_q_change_percent"
UNDO = "Returned to the calibration before, by 'tester'"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.sqlite"


def event(hour, kind="calibration", text="Calibrated", faults=(), **values):
    time_ns = START_NS + round(hour * HOUR_NS)
    return LogEntry(time_ns, time_ns, kind, faults, text, "", 0, values)


def everything(path):
    with open_history(path) as it:
        span = it.span()
        return it.hours(*span), it.minutes(*span), it.totals(), list(it.events()), it.state


def totals(path, key, means, *events):
    write_history(path, START_NS, {key: np.array(means, float)}, events=events)
    hours, _, found, *_ = everything(path)
    return hours.values[key].total, found[key]


@pytest.mark.parametrize(("version", "mean", "minutes"), [(1, 2, 2), (2, 1, 3), (3, 1, 1)])
def test_an_older_file_reads_as_it_will_after_its_migration(path, version, mean, minutes):
    older = Path(shutil.copy(FIXTURES / f"history-{version}.sqlite", path)).read_bytes()
    before = everything(path)
    assert path.read_bytes() == older and len(list(path.parent.iterdir())) == 1
    for _ in range(2):
        Database(path).write()
        np.testing.assert_equal(everything(path), before)
    hours = before[0]
    assert hours.values[PHASE].mean == pytest.approx([mean], abs=1e-3)
    assert (hours.seconds["measured"], hours.counts["arcs"]) == (60 * minutes, 1)
    assert hours.migrated.all() and before[3] == read_events(path)
    assert path.with_name(f"history.sqlite.version-{version}").read_bytes() == older


@pytest.mark.parametrize(
    ("version", "text", "numbers"),
    [
        (1, "Calibrated", None),
        (2, "Calibrated. Zeroed: Receiver chain drift +2.000 deg (MINOR)", None),
        (3, "Calibrated", f'{{"{PHASE}": 2}}'),
    ],
)
def test_an_older_files_totals_go_on_across_its_calibrations(path, version, text, numbers):
    shutil.copy(FIXTURES / f"history-{version}.sqlite", path)
    first, at_ns = START_NS // MINUTE_NS, START_NS + 90 * MINUTE_NS + MINUTE_NS // 4
    # Only version 1 has to take the minute before for what was zeroed.
    drifts = [2.0] * 89 + [2.0 if version == 1 else None, 0.5] + [0.0] * 89
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        file.executemany(
            f"REPLACE INTO minutes (minute, {PHASE}) VALUES (?, ?)", enumerate(drifts, first)
        )
        row = (at_ns, at_ns, "calibration", "", text, "", *([0, numbers] if numbers else []))
        file.execute(f"INSERT INTO events VALUES ({', '.join('?' * len(row))})", row)
    with open_history(path) as history:
        series = history.hours(START_NS, START_NS + 3 * HOUR_NS).values[PHASE]
        minutes = history.minutes(at_ns - 2 * MINUTE_NS, at_ns + MINUTE_NS).totals[PHASE]
    assert series.total == pytest.approx([2, 2, 2]) and series.mean[2] == 0
    np.testing.assert_equal(minutes[[0, 2, 3]], [2, np.nan, 2])


def test_version_4_opens_whole_and_unchanged(path):
    stored = Path(shutil.copy(FIXTURES / "history-4.sqlite", path)).read_bytes()
    hours, minutes, found, events, state = everything(path)
    drift, gallery = hours.values[PHASE], hours.context["gallery"]
    assert (drift.max, drift.total, found[PHASE].value) == pytest.approx([2] * 3, abs=0.02)
    assert drift.mean < 1 and 0 < drift.sigma < 0.1 and not hours.migrated
    assert (gallery.unit, gallery.min, gallery.max) == ("degC", 21, 23)
    assert minutes.context["gallery"].mean[0] == gallery.mean
    assert hours.seconds["watched"] > hours.seconds["measured"] > hours.seconds["minor"] > 0
    assert hours.counts["arcs"] == state.arcs == 1 and "calibration" in {it.kind for it in events}
    assert Database(path).load().events == events and path.read_bytes() == stored


def test_an_hour_is_the_same_in_however_many_writes_it_came(path):
    random = np.random.default_rng(1)
    means, seconds = random.normal(size=120), random.integers(1, 60, 120)
    for part in np.split(np.arange(120), [1, 17, 60, 119]):
        write_history(
            path,
            START_NS + int(part[0]) * MINUTE_NS,
            {GAIN: means[part]},
            step_ns=MINUTE_NS,
            extremes={GAIN: (means[part] - 1, means[part] + 1)},
            seconds={"measured": seconds[part]},
            context={"gallery": ("K", means[part])},
        )
    hours, means, seconds = everything(path)[0], means.reshape(2, 60), seconds.reshape(2, 60)
    assert hours.values[GAIN].mean == pytest.approx(np.average(means, 1, seconds))
    assert hours.values[GAIN].min == pytest.approx(means.min(1) - 1)
    assert hours.values[GAIN].max == pytest.approx(means.max(1) + 1)
    assert hours.context["gallery"].mean == pytest.approx(means.mean(1))
    assert hours.seconds["watched"].tolist() == [3600, 3600]


def test_a_phase_at_half_a_turn_does_not_average_to_zero(path):
    write_history(path, START_NS, {PHASE: np.array([178.0, -179.0])}, step_ns=MINUTE_NS)
    series = everything(path)[0].values[PHASE]
    assert (series.min, series.mean, series.max) == (178, 179.5, 181)


def test_a_total_goes_on_across_calibrations_undos_and_a_single_parts_zero(path):
    series, total = totals(
        path,
        GAIN,
        [-1, -1, -1, -3, -3, 0, -2, -1],
        event(0, text="Calibrated from the first pulses"),
        event(1, forward_gain_db=-1),
        event(2, forward_gain_db=-1),
        event(3, text=UNDO),
        event(4, text=UNDO),
        event(5, "accepted", forward_gain_db=-6),
        event(6, "accepted", faults=("receiver_chain",), receiver_drift_deg=3),
        event(7, faults=("loaded_q",), loaded_q_change_percent=3),
    )
    assert series.tolist() == [-1, -2, -3, -4, -5, -8, -10, -9]
    assert total == (-9, START_NS + 7 * HOUR_NS, START_NS, "")


def test_changes_of_loaded_q_multiply(path):
    series, _ = totals(path, Q, [-50, -50], event(1, **{Q: -50}))
    assert series.tolist() == [-50, -75]


def test_a_total_begins_again_where_it_was_zeroed_unmeasured_until_that_is_undone(path):
    series, total = totals(path, GAIN, [-1, 0, 0.5], event(1, receiver_drift_deg=1))
    np.testing.assert_equal(series, [-1, np.nan, 0.5])
    assert total.since_ns == START_NS + HOUR_NS and "not been measured" in total.why
    write_history(
        path, START_NS + 3 * HOUR_NS, {GAIN: np.full(2, -2)}, events=[event(3, text=UNDO)]
    )
    found = everything(path)[2]
    assert found[GAIN] == (-2, START_NS + 4 * HOUR_NS, START_NS, "")
    assert "does not add up" in found["forward_distortion_percent"].why


def test_counts_outlast_the_events_and_an_event_counts_once(path):
    arcs = [event(n / 1500, "arc") for n in range(KEPT_OF_A_KIND + 1000)]
    write_history(path, START_NS, {GAIN: np.zeros(2)}, events=arcs)
    database = Database(path)
    database.put_event(arcs[-1]._replace(capture="arc.h5"))
    database.write()
    hours, _, _, events, _ = everything(path)
    assert hours.counts["arcs"].tolist() == [1500, 1500] and len(events) == KEPT_OF_A_KIND


def test_two_years_are_kept(path):
    with open_history(shutil.copy(FIXTURES / "history-4.sqlite", path)) as history:
        after_ns = history.span()[1]
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        later = range(after_ns // HOUR_NS, after_ns // HOUR_NS + tables.KEPT_HOURS - 1)
        file.executemany("INSERT INTO hours (hour) VALUES (?)", ((it,) for it in later))
    write_history(path, later.stop * HOUR_NS, {PHASE: np.zeros(1)})
    with open_history(path) as history:
        assert history.span() == (after_ns, after_ns + 731 * 24 * HOUR_NS)
        assert not history.hours(START_NS, after_ns).context
        assert history.totals()[PHASE].value == pytest.approx(2, abs=0.02)


def test_values_in_another_unit_are_not_mixed_in(path):
    for hour, (unit, value) in enumerate([("degC", 20.0), ("K", 293.0)]):
        context = {"gallery": (unit, np.array([value]))}
        write_history(path, START_NS + hour * HOUR_NS, {GAIN: np.zeros(1)}, context=context)
    np.testing.assert_equal(everything(path)[0].context["gallery"][:2], ("K", [np.nan, 293]))


def test_a_reader_that_takes_its_time_holds_up_no_write(path):
    write_history(path, START_NS, {GAIN: np.zeros(1)}, events=[event(0, "arc"), event(0.1, "arc")])
    with open_history(path) as history:
        events = history.events()
        next(events)
        writer = threading.Thread(target=write_history, args=(path, START_NS, {GAIN: np.ones(1)}))
        writer.start()
        writer.join()
        assert history.hours(*history.span()).values[GAIN].mean == 0.5


def test_the_reader_names_damage_and_leaves_the_callers_errors_alone(path):
    path.write_bytes(b"notes" * 100)
    with pytest.raises(UnreadableError, match="is damaged"), open_history(path):
        pass
    path.write_bytes(b"")
    with pytest.raises(ValueError, match=r"^mine$"), open_history(path) as history:
        raise ValueError("mine" if history.span() is None else "")
    assert path.read_bytes() == b""
