"""Times, `--csv`, `--summary`, progress, and a capture alone."""

import csv
import io
import time
import zipfile

import numpy as np
import pytest

import llrfdiag
from llrfdiag.config import load_config
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.offline import progress
from llrfdiag.offline.result import result_of
from llrfdiag.offline.spreadsheet import print_csv
from llrfdiag.offline.summary import Spread
from llrfdiag.offline.times import iso, parse_time
from llrfdiag.offline.trends import BinnedValues
from tests.fixtures.make import CONFIG, FIXTURES
from tests.offline.appliance import PERIOD_NS, START_NS


@pytest.fixture
def timed(site, recorded):
    """timed.npz has the usual pulses at 10 Hz, with pulses 1 and 2 corrupt."""
    pulses = recorded.copy()
    pulses[1, 0, 500] = pulses[2, 0, 600] = np.nan
    arrays = dict(zip(CHANNELS, np.swapaxes(pulses, 0, 1), strict=False))
    np.savez("timed.npz", time_ns=START_NS + 123_456 + PERIOD_NS * np.arange(8), **arrays)
    llrfdiag.calibrate("site.yaml", "healthy.npz", output="c.json")
    return "site.yaml", "timed.npz", "--calibration", "c.json"


def test_times_in_the_table_json_and_plot(site, timed, command, analyze):
    lines = command("analyze", *timed, "--plot", "p.svg")[0].splitlines()
    assert lines[4].startswith("    1  2026-12-20T04:00:00.100Z  not diagnosed")
    assert lines[1].index("faults") == lines[10].index("receiver_chain")
    assert lines[13].startswith("First at pulse 4 (2026-12-20T04:00:00.400Z): Receiver")
    picture = (site / "p.svg").read_text()
    assert "Time (UTC)" in picture
    assert "The pickup against forward less reflected" in picture
    assert "Pulse 4 at 2026-12-20T04:00:00.400Z" in picture
    assert analyze(*timed)[0][7]["time"] == "2026-12-20T04:00:00.700123Z"
    assert {row["time"] for row in analyze("site.yaml", "pulses.npz", *timed[2:])[0]} == {None}


def test_csv_has_the_keys_and_values_of_json(timed, command, analyze):
    table = list(csv.DictReader(io.StringIO(command("analyze", *timed, "--csv")[0])))
    for cells, row in zip(table, analyze(*timed)[0], strict=True):
        assert list(cells) == list(row)
        assert cells.pop("valid") == str(row["valid"]).lower()
        assert cells.pop("faults").split() == row["faults"]
        assert cells.pop("undecided").split() == row["undecided"]
        groups = (group.split(": ", 1) for group in cells.pop("unknown").split(" | "))
        assert {key: why for keys, why in groups for key in keys.split()} == row["unknown"]
        assert cells == {key: "" if row[key] is None else str(row[key]) for key in cells}


@pytest.mark.parametrize("reason", ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", 'a;=1\r=2\n"b",=3'])
def test_text_in_csv_is_no_formula_and_a_negative_number_stays_one(site, capsys, reason):
    diagnosis = Diagnosis(Status.BAD_INPUT, reason, detuning_hz=-2.5)
    print_csv(result_of(0, None, diagnosis, load_config("site.yaml").select()))
    output = capsys.readouterr().out
    [row] = csv.DictReader(io.StringIO(output))
    assert row["reason"][0] in "'a"
    assert (row["detuning_hz"], output.count("\n")) == ("-2.5", 2)
    assert not set(output) & set(";\t\r")


def test_the_summary_agrees_with_the_rows(timed, command, analyze):
    rows, _ = analyze(*timed)
    [summary], _ = analyze(*timed, "--summary")
    counts = [summary[key] for key in ("pulses", "within_limits", "with_a_fault", "not_diagnosed")]
    assert counts == [8, 2, 4, 2]
    assert (summary["start"], summary["end"]) == (rows[0]["time"], rows[7]["time"])
    [fault], [reason] = summary["faults"], summary["reasons"]
    assert (fault["faults"], fault["pulses"]) == (["receiver_chain"], 4)
    assert (fault["first"], fault["last"]["pulse"]) == ({"pulse": 4, "time": rows[4]["time"]}, 7)
    assert (reason["text"], reason["pulses"]) == (rows[1]["reason"], 2)
    drifts = [row["receiver_drift_deg"] for row in rows if row["valid"]]
    figures = [6, np.mean(drifts), np.std(drifts, ddof=1), min(drifts), max(drifts)]
    assert list(summary["values"]["receiver_drift_deg"].values()) == pytest.approx(figures)
    assert summary["values"]["beam_phase_deg"]["mean"] is None

    lines = command("analyze", *timed, "--summary")[0].splitlines()
    [line] = [line for line in lines if line.startswith("receiver drift")]
    assert [float(cell) for cell in line.split()[3:]] == pytest.approx(figures, abs=0.001)
    assert {"Fault in receiver_chain: 4 pulses", "Not diagnosed: 2 pulses"} <= set(lines)
    assert max(map(len, lines)) <= 80


def test_the_mean_of_a_phase_that_wraps():
    spread = Spread(phase=True)
    for values in ((179, -179), (-178, np.nan, 178)):
        spread.add(np.array(values))
    assert abs(spread.to_dict()["mean"]) == pytest.approx(180)
    assert spread.to_dict()["std"] < 2


def test_progress_goes_to_standard_error(timed, analyze, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_S", 0)
    rows, messages = analyze(*timed)
    assert len(rows) == 8
    assert "2 of 8 pulses analysed, up to 2026-12-20T04:00:00.100Z: 25 %" in messages


def test_a_long_trend_keeps_a_fault_of_one_pulse():
    trends = BinnedValues()
    for index in range(10_001):
        trends.add(None, Diagnosis(Status.OK, detuning_hz={77: 9.0, 10_000: -3.0}.get(index, 0.0)))
    (least, most), (first, last) = trends.extremes("detuning_hz"), trends.places()
    assert len(first) == len(most) <= 4096
    assert first[most.argmax()] <= 77 <= last[most.argmax()]
    assert (most.max(), least[-1], last[-1]) == (9, -3, 10_000)


@pytest.mark.parametrize("version", [1, 2])
def test_a_capture_needs_no_configuration(analyze, version):
    capture = FIXTURES / f"capture-v{version}.h5"
    rows, _ = analyze(capture)
    assert rows == analyze(CONFIG, "--cavity", "CAV01", capture)[0]
    assert [result.to_dict() for result in llrfdiag.analyze(capture)] == rows


def test_a_name_that_promises_another_kind_of_file_gets_a_warning(site, command):
    _, messages = command("calibrate", "site.yaml", "healthy.npz", "-o", "c.yaml")
    assert "c.yaml will be JSON, though its name promises YAML; better name it c.json" in messages
    analyze = ("analyze", "site.yaml", "healthy.npz", "--calibration", "c.yaml", "--traces")
    assert "better name it t.npz" in command(*analyze, "t.CSV")[1]
    assert zipfile.is_zipfile("t.CSV")
    for name in ("t.npz", "traces", "t.1"):
        assert "promises" not in command(*analyze, name)[1]


@pytest.fixture
def in_berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-12-20T04:14:02.495Z", "2026-12-20T04:14:02.495Z"),
        ("2026-12-20 04:14 utc", "2026-12-20T04:14:00.000Z"),
        ("2026-12-20T04:14:02-07:00", "2026-12-20T11:14:02.000Z"),
        ("2026-12-20 05:14", "2026-12-20T04:14:00.000Z"),
        ("2026-07-01", "2026-06-30T22:00:00.000Z"),
        ("now", "2026-12-20T04:00:00.000Z"),
        ("10 min ago", "2026-12-20T03:50:00.000Z"),
        ("-1.5h", "2026-12-20T02:30:00.000Z"),
        ("now-2 days", "2026-12-18T04:00:00.000Z"),
        ("+30s", "2026-12-20T03:00:30.000Z"),
    ],
)
def test_a_time_as_people_type_it(in_berlin, text, expected):
    assert iso(parse_time(text, START_NS, after_ns=START_NS - 3600 * 10**9)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2026-10-25 02:30", "clocks change"),
        ("2026-03-29 02:30", "clocks change"),
        ("01/02/2026", "not a time"),
        ("2026-12-20+01:00", "not a time"),
        ("1797739200", "not a time"),
        ("04:14", "not a time"),
        ("1M ago", "not a time"),
        ("+30s", "not a time"),
        ("9999 weeks ago", "between the years"),
    ],
)
def test_a_doubtful_time_is_refused(in_berlin, text, cause):
    with pytest.raises(llrfdiag.UserError, match=cause):
        parse_time(text, START_NS)
