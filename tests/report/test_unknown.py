"""What is not known says why, and is never called healthy."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.ioc.history import reading
from llrfdiag.ioc.history.database import LINAC_FOLDER, read_events
from llrfdiag.report.page import summary, write_page
from llrfdiag.report.period import DAY_S, Period
from llrfdiag.report.ranking import make_report
from tests.report.linac import AGO, GAIN, RECEIVER, Linac, alarm, event, listed, seconds

HEALTHY = 'class="verdict healthy">Nothing needs doing.'
FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_healthy_week_says_so(tmp_path):
    page = Linac(tmp_path).page()
    assert HEALTHY in page and "measured for 100 % of the time" in page


def test_a_week_without_rf_is_not_healthy(tmp_path):
    linac = Linac(tmp_path)
    linac.write("C1", known=AGO > 8, seconds={"rf_off": seconds(AGO < 8)})
    page = linac.page()
    assert HEALTHY not in page and "nothing is known of the other 1" in page
    assert "Nothing was measured: 7 days without RF" in page


@pytest.mark.parametrize(
    ("span", "said"),
    [
        ({"since": -1, "until": -8}, "Nothing is known of this period"),
        ({"since": 30, "until": 20}, "10 days before its history begins"),
        ({"since": 60}, "Most of this period is not known"),
    ],
)
def test_a_period_without_records_is_not_healthy(tmp_path, span, said):
    page = Linac(tmp_path).page(**span)
    assert HEALTHY not in page and said in page


def test_blind_stations_are_listed(tmp_path):
    linac, gap = Linac(tmp_path, 6), (AGO < 4) & (AGO > 2)
    linac.write("C1", known=~gap, seconds={"no_input": seconds(gap)})
    for name in ("C2", "C3", "C4"):
        linac.write(name, known=~gap, seconds={"watched": seconds(~gap)})
    linac.write("C5", {GAIN: np.where(AGO < 3, np.nan, 0)})
    sizes = {it.title: it.findings[0].size for it in linac.report().items}
    assert sizes == {
        "C1": "Was blind for 2 days: 2 days without usable input",
        "C2 to C4": "Was blind for 2 days: 2 days with no record, as when the IOC is not running",
        "C5": "No longer measured: forward chain gain change",
    }
    # The records end a day before this period does.
    (item,) = [it for it in linac.report(1, -1).items if it.title == "All 6 stations"]
    assert item.findings[0].limit == "Not known since 1 Jun 2026 00:00."


def test_a_file_that_cannot_be_read_is_named_and_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "READER_WAITS_S", 0.01)
    linac = Linac(tmp_path, 7)
    for name in ("C2", "C3", "C4", "C5", "C6"):
        linac.write(name)
    linac.write("C7", {RECEIVER: 2.0}, alarm(RECEIVER, 14))
    linac.history("C1")
    linac.history("C2").write_bytes(linac.history("C2").read_bytes()[:20000])
    (linac.state / "C5" / "limits.json").write_text("{")
    (linac.state / LINAC_FOLDER).mkdir()
    (linac.state / LINAC_FOLDER / "history.sqlite").write_text("no database" * 100)
    with closing(sqlite3.connect(linac.history("C3"))) as file:
        file.execute("PRAGMA user_version = 99")
    with closing(sqlite3.connect(linac.history("C4"))) as file:
        file.execute("BEGIN EXCLUSIVE")
        report, page = linac.report(), linac.page()
    assert listed(report.items)[0] == ("C7", "FAULT", "THIS_WEEK")
    sizes = {it.title: it.findings[0].size for it in report.items[1:]}
    why = {"C1": "no history", "C2": "damaged", "C3": "newer", "C4": "locked", "C5": "limits.json"}
    assert sizes.keys() == {*why, "LINAC"}
    assert all(words in sizes[name] for name, words in why.items())
    assert "leave out 4 stations" in page and "Which station went first is not known" in page


@pytest.mark.parametrize(
    "fixture", sorted(FIXTURES.glob("history-*.sqlite")), ids=lambda it: it.stem
)
def test_every_version_of_the_history_is_reported_and_left_as_it_is(tmp_path, fixture):
    linac = Linac(tmp_path, 1)
    (path := linac.history("C1")).parent.mkdir(parents=True)
    shutil.copy(fixture, path)
    events = read_events(path)
    with reading.open_history(path) as history:
        end_s = max(history.span()[1], *(it.time_ns + 10**9 for it in events)) / 1e9
    report = make_report(
        load_config(linac.path), Period.from_whole_hour(end_s - 900 * DAY_S, end_s)
    )
    write_page(report, tmp_path / "report.html")
    station = report.stations["C1"]
    assert station.values and station.log.counts.total() == len(events)
    assert station.times.before_s > 800 * DAY_S
    assert path.read_bytes() == fixture.read_bytes() and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("measured", [True, False], ids=["no value is known", "calibrating"])
def test_pulses_that_give_no_value_leave_a_station_blind(tmp_path, measured):
    linac = Linac(tmp_path)
    linac.write("C1", known=AGO > 3, seconds={"measured": seconds((AGO > 3) | measured)})
    report = linac.report()
    assert listed(report.items) == [("C1", "BLIND", "THIS_WEEK")]
    assert report.items[0].findings[0].limit == "Not known since 29 May 2026 00:00."
    assert report.measured_share == pytest.approx(11 / 14)


def test_a_station_that_hardly_ran_is_not_called_healthy(tmp_path):
    linac = Linac(tmp_path, 4)
    linac.write("C1", known=AGO > 6, seconds={"rf_off": seconds(AGO < 6)})
    page = linac.page()
    assert HEALTHY not in page and "1 station was measured for under half" in page
    assert "<span>Measured 14 %</span>" in page and page.count("<span>OK</span>") == 3


def test_the_command_does_not_call_an_hour_a_healthy_week(tmp_path):
    linac = Linac(tmp_path, 1)
    linac.write("C1", known=AGO < 1 / 24, seconds={"rf_off": seconds(AGO > 1 / 24)})
    assert summary(linac.report()).startswith("most of this period is not known")


@pytest.mark.parametrize(("cleared", "stood_days"), [(2.5, 0), (1, 1)])
def test_time_out_of_service_is_no_time_in_alarm(tmp_path, cleared, stood_days):
    linac, out = Linac(tmp_path), (AGO < 4) & (AGO > 2)
    service = [event(4, "service", until_s=0), event(2, "service")]
    events = [*service, *alarm(RECEIVER, 3, cleared)]
    linac.write("C1", events=events, known=~out, seconds={"service": seconds(out)})
    report = linac.report()
    station = report.stations["C1"]
    assert station.times.shown == (0, 0, 0, 0, 2 * DAY_S, 0)
    assert sum(station.log.stood_s.values()) == stood_days * DAY_S
    sizes = [it.findings[0].size for it in (*report.items, *report.notes)]
    assert [it.partition(",")[0] for it in sizes] == ["In alarm once"] * stood_days
