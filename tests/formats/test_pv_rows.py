"""Text with a row for each PV, as caget, camonitor and LCLS-II's fault files have it."""

import json
import time
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from llrfdiag.cli import main
from llrfdiag.commissioning.recorded import read_sample
from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from llrfdiag.formats.pulses import open_pulses
from tests.formats.test_arrays import ROWS, read

PVS = [f"RF:{name[:3].upper()}:{part}" for name in ROWS for part in "IQ"]
NAMED = {name: {"i": PVS[2 * n], "q": PVS[2 * n + 1]} for n, name in enumerate(ROWS)}
VALUES = np.random.default_rng(0).normal(size=(4, 6, 50)).round(5)
PULSES = VALUES[:, ::2] + 1j * VALUES[:, 1::2]
CAMONITOR = "{pv} {day} {time} {count} {values}  "


def lines(form=CAMONITOR, pulses=VALUES[:1], late_s=0.0):
    return [
        form.format(
            pv=pv,
            day="2026-01-31",
            time=f"12:00:{0.1 * pulse + late_s * index:09.6f}",
            count=len(values),
            values=" ".join(map(str, values)),
            commas=",".join(map(str, values)),
        )
        for pulse, waves in enumerate(pulses)
        for index, (pv, values) in enumerate(zip(PVS, waves, strict=True))
    ]


@pytest.fixture
def saved(tmp_path):
    def save(rows):
        (tmp_path / "pvs.txt").write_text("".join(f"{row}\n" for row in rows))
        return tmp_path / "pvs.txt"

    return save


FORMS = {
    "caget": "{pv} {count} {values}",
    "caget -a": CAMONITOR,
    "caget -a -F,": "{pv},{day} {time},{count},{commas},,",
    "in alarm": "{pv} {day} {time} {count} {values} HIGH MINOR",
    "never processed": "{pv} <undefined> {count} {values}  ",
    "camonitor -t sc": "{pv} {day} {time}({day} {time}) {count} {values}  ",
    "camonitor -t c": "{pv} ({day} {time}) {count} {values}  ",
    "pvget": "{pv} {day} {time}  [{commas}]",
    "LCLS-II": "# Cavity\n{pv} {day}_{time} {values}\n{pv}.EGU {day}_{time} MV\n{pv}.HOPR 3",
    "through a spreadsheet": ",{pv},{day} {time},{count}.0,{commas}",
    "name and values": "{pv} {values}",
}


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_pulses(saved, caplog, form, count):
    path = saved(lines(FORMS[form], VALUES[:count]))
    assert_array_equal(read(path, Inputs(**NAMED)), PULSES[:count])
    assert "WARNING" not in caplog.text


def test_terse_rows_are_numbered(saved):
    numbered = {name: {"i": 2 * n, "q": 2 * n + 1} for n, name in enumerate(ROWS)}
    path = saved(["Run 12", "3.5", *lines("{count} {values}")])
    assert_array_equal(read(path, Inputs(**numbered)), PULSES[:1])
    with pytest.raises(UserError, match="It holds rows 0 to 5"):
        read(path, Inputs(**NAMED))


def test_a_name_may_have_its_protocol(saved):
    inputs = Inputs(**NAMED | {"pickup": {"i": "ca://RF:PIC:I", "q": "pva://RF:PIC:Q"}})
    assert_array_equal(read(saved(lines()), inputs), PULSES[:1])


def test_a_first_sample_that_looks_like_a_count_is_a_sample(saved):
    values = (1000 * VALUES[:1]).astype(int)
    values[0, 0, 0] = 49
    found = read(saved(lines("{pv} {values}", values)), Inputs(**NAMED))
    assert_array_equal(found.real, values[:, ::2])


def test_a_row_may_be_longer_than_a_line_of_a_table(saved):
    found = read(saved(lines(pulses=np.tile(VALUES[:1], 330))), Inputs(**NAMED))
    assert_array_equal(found, np.tile(PULSES[:1], 330))


@pytest.mark.parametrize("label", ["CAV1", "s{0}", "2026-01-31T12:00:{0:02}"])
def test_a_wide_table_with_labels_is_still_a_table(saved, label):
    table = np.tile(VALUES[0].T, 8)
    path = saved(",".join([label.format(n), *map(str, row)]) for n, row in enumerate(table))
    numbered = {name: {"i": 2 * n + 1, "q": 2 * n + 2} for n, name in enumerate(ROWS)}
    assert_array_equal(read(path, Inputs(**numbered)), PULSES[:1])


def test_a_long_title_does_not_make_a_table_a_row_of_a_pv(saved):
    table = [" ".join(map(str, row)) for row in VALUES[0].T]
    path = saved(["Sources:" + " ADC1" * 64, " ".join(PVS), *table])
    assert_array_equal(read(path, Inputs(**NAMED)), PULSES[:1])


def test_times_are_local(saved):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "PST8")
        time.tzset()
        with open_pulses(saved(lines(pulses=VALUES[:2])), Inputs(**NAMED)) as recording:
            times_ns = [each.time_ns for each in recording]
    time.tzset()
    start_ns = int(datetime.fromisoformat("2026-01-31T20:00Z").timestamp()) * 10**9
    assert times_ns == [start_ns, start_ns + 10**8]


@pytest.mark.parametrize("fraction", [".25", "250", "250000", "250000000"])
def test_a_time_since_1970_in_any_unit_is_no_sample(saved, fraction):
    path = saved(lines(f"{{pv}},1769860800{fraction},{{commas}}"))
    assert_array_equal(read(path, Inputs(**NAMED)), PULSES[:1])
    with open_pulses(path, Inputs(**NAMED)) as recording:
        assert [each.time_ns for each in recording] == [1769860800_250_000_000]


@pytest.mark.parametrize("late_s", [0, 0.001])
@pytest.mark.parametrize(
    "instead",
    [
        "",
        "RF:FOR:I 2026-01-31 12:00:00.100000 *** disconnected",
        "RF:FOR:I 2026-01-31 12:00:00.100000 2 0 0 READ INVALID",
    ],
)
def test_a_lost_row_costs_its_pulse_and_mixes_no_others(saved, caplog, instead, late_s):
    rows = lines(pulses=VALUES, late_s=late_s)
    rows[8] = instead
    assert_array_equal(read(saved(rows), Inputs(**NAMED)), PULSES[[0, 2, 3]])
    assert "1 of 4 pulses are left out" in caplog.text
    assert ("differ by up to 0.005 s" in caplog.text) == bool(late_s)
    sample = read_sample(saved(rows), {name: list(NAMED[name].values()) for name in ROWS}, None)
    assert_array_equal(sample.channels["pickup"][0].arrays, VALUES[[0, 2, 3], 0])


def test_a_pulse_that_was_read_twice_counts_once(saved):
    assert_array_equal(read(saved(lines() * 2), Inputs(**NAMED)), PULSES[:1])


def test_times_that_stand_still_are_not_used(saved):
    rows = lines("{pv} {day} 12:00:00 {values}", VALUES)
    assert_array_equal(read(saved(rows), Inputs(**NAMED)), PULSES)


def test_a_static_command_holds_and_a_reference_may_be_missing(saved):
    def row(pv, stamp, value):
        return f"{pv} 2026-01-31 {stamp} 100 " + f"{value} 0 " * 50

    rows = [row("CMD", "09:00:00", 1), *lines(pulses=VALUES), row("CMD", "12:00:00.15", 2)]
    rows.append(row("REF", "12:00:00.1", 3))
    others = {"drive": {"interleaved": "CMD", "static": True}, "reference": {"interleaved": "REF"}}
    found = read(saved(rows), Inputs(**NAMED | others))
    assert_array_equal(found[:, 3:, 0].T, [[1, 1, 2, 2], [np.nan, 3, np.nan, np.nan]])


REFUSED = {
    r":6: RF:REF:Q has 4\d values after its count of '50'": [*lines()[:5], lines()[5][:-30]],
    ":1: RF:PIC:I has 45 values after its count": [" ".join(it.split()[:49]) for it in lines()],
    ":6: RF:REF:Q has no valid values: not connected": [*lines()[:5], "RF:REF:Q *** not connected"],
    "unequal numbers of rows": lines(FORMS["caget"], VALUES)[:-1],
    "no pulse has a row of each PV": lines(pulses=VALUES, late_s=1),
    "'01/02/2026' after RF:PIC:I is not a time": lines("{pv} 01/02/2026 {time} {values}"),
    r"'\+0.100000' after RF:PIC:I is not a time": [
        *lines(),
        *lines("{pv}  +0.100000 {count} {values}"),
    ],
    "'20260131_120000' after RF:PIC:I is not a time": lines("{pv} 20260131_120000 {values}"),
    "'1.7698608e9' after RF:PIC:I is not a time": lines("{pv} 1.7698608e9 {values}"),
    "'25000000' after RF:PIC:I is not a time": lines("{pv} 1769860800 25000000 {values}"),
    "caget -d is not read": lines("{pv}\n    Native data type: DBF_DOUBLE\n    Value: {values}"),
    "'2026-02-31 12:00:00.000000' is not a time": lines("{pv} 2026-02-31 {time} {values}"),
    ":1: 'x' in row RF:PIC:I is not a number": lines("{pv} {values} x"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_with_the_cause(saved, cause):
    with pytest.raises(UserError, match=cause):
        read(saved(REFUSED[cause]), Inputs(**NAMED))


def cavity_pulses(count):
    """A half-bandwidth of 20 kHz and a detuning of 3 kHz, sampled at 1 us."""
    pole = 2e-6 * np.pi * (-20e3 + 3e3j)
    forward, field = np.zeros((2, 300), complex)
    forward[20:200] = 1
    for k in range(1, 300):
        field[k] = (
            np.exp(pole) * field[k - 1] - 2 * pole.real * np.expm1(pole) / pole * forward[k - 1]
        )
    parts = [part for wave in (field, forward, field - forward) for part in (wave.real, wave.imag)]
    return (parts + np.random.default_rng(1).normal(0, 1e-3, (count, 6, 300))).round(6)


def test_init_analyze_and_calibrate(saved, tmp_path, capsys):
    rows = lines(pulses=cavity_pulses(12))
    path, config = str(saved(rows[:3] + rows[4:])), str(tmp_path / "a.yaml")
    names = [word for name in ROWS for word in (f"--{name}", *NAMED[name].values())]
    assert main(["init", path, "--sample-period", "1us", "-o", config, *names]) == 0
    assert main(["calibrate", config, path, "-o", str(tmp_path / "a.json")]) == 0
    capsys.readouterr()
    assert main(["analyze", config, path, "--json"]) == 0
    results = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert [it["half_bandwidth_hz"] for it in results] == pytest.approx([20e3] * 11, rel=0.01)
    assert [it["detuning_hz"] for it in results] == pytest.approx([3e3] * 11, abs=100)
