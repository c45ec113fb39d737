"""Files as facilities keep them: a column for each cavity, one command table, and a time axis."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.formats.pulses import open_pulses
from tests.formats.test_arrays import (
    ARRAYS,
    PULSES,
    ROWS,
    read,
    write_fortran_npz,
    write_hdf5,
    write_mat,
    write_mat73,
    write_npz,
)
from tests.formats.test_tables import BY_HEADER, HEADER, table

# [pulses, samples, cavities], of which the second cavity has `ARRAYS`.
STATION = {name: np.stack([-rows, rows, 2 * rows], axis=-1) for name, rows in ARRAYS.items()}
CAVITY = Cavity(1e4, 1.0, 0.4e-6, Timing(0, 4e-6, 12e-6))
SAMPLE = np.arange(40)


def named(**keys):
    return Inputs(**{name: {"complex": name, **keys} for name in ROWS})


def check(source, inputs=None):
    with open_pulses(source, inputs) as recording:
        recording.check_against(CAVITY)
        return recording.time_step


@pytest.mark.parametrize(
    "write", [write_npz, write_fortran_npz, write_hdf5, write_mat, write_mat73]
)
@pytest.mark.parametrize("pulses", [0, slice(None)], ids=["one pulse", "several"])
def test_one_cavity_of_several(tmp_path, write, pulses):
    write(tmp_path / "a", {name: array[pulses] for name, array in STATION.items()})
    assert_array_equal(read(tmp_path / "a", named(column=1)), PULSES[pulses].reshape(-1, 3, 40))


def test_channels_may_be_columns_of_one_variable():
    inputs = Inputs(**{name: {"complex": "all", "column": n} for n, name in enumerate(ROWS)})
    assert_array_equal(read({"all": PULSES[0].T}, inputs), PULSES[:1])


@pytest.mark.parametrize(
    ("arrays", "keys", "words"),
    [
        (STATION, {}, "choose one with column"),
        ({name: each[0] for name, each in STATION.items()}, {}, "key column, from 0 to 2"),
        (STATION, {"column": 3}, "no column 3: its 3 columns are numbered from 0"),
        (ARRAYS, {"column": 0}, r"shape \[5, 40\], but column needs \[samples, cavities\]"),
        (ARRAYS | {"drive": SAMPLE}, None, "static: true"),
    ],
)
def test_a_shape_that_does_not_fit_names_the_key_for_it(arrays, keys, words):
    with pytest.raises(UserError, match=words):
        check(arrays, None if keys is None else named(**keys))


def test_one_row_of_a_static_command_serves_every_pulse():
    inputs = Inputs(**dict(named()) | {"drive": {"complex": "table", "static": True}})
    pulses = read(ARRAYS | {"table": np.full(64, 2j)}, inputs)
    assert_array_equal(pulses[:, :3], PULSES)
    assert_array_equal(pulses[:, 3], np.full((5, 40), 2j))


def test_a_table_needs_a_static_command_only_where_it_changes(tmp_path):
    inputs = Inputs(**dict(BY_HEADER) | {"drive": {"complex": "u", "static": True}})
    rows = "".join(f"{n},{u},1,1,1,1,1,1\n" * 2 for n, u in enumerate(["3", "", "4", ""]))
    assert table(tmp_path, f"pulse,u,{HEADER}{rows}", inputs)[:, 3, 0].tolist() == [3, 3, 4, 4]


def timed(folder, header, times):
    rows = "".join(f"{time},1,2,3,4,5,6\n" for time in times)
    name, _, unit = header.partition("\n")
    units = f"{unit},V,V,V,V,V,V\n" if unit else ""
    (folder / "a.csv").write_text(f"{name},{HEADER}{units}{rows}", encoding="utf-8")
    return check(folder / "a.csv", BY_HEADER)


@pytest.mark.parametrize(
    ("header", "times", "unit"),
    [
        ("time_s", SAMPLE * 0.4e-6, "s"),
        ("Time (\N{MICRO SIGN}s)", SAMPLE * 0.4 - 3, "us"),
        ("t [ns]", SAMPLE * 400, "ns"),
        ("time_us", ["#VALUE!", *SAMPLE[1:] * 0.4], "us"),
        ("timeMs", SAMPLE * 0.4e-3, "ms"),
        ("time\n(us)", SAMPLE * 0.4, "us"),
        ("t/us", np.round(SAMPLE * 0.4), "us"),
        *(("time", SAMPLE * step, None) for step in (0.4e-6, 0.4e-3, 0.4, 400, 1)),
    ],
)
def test_a_time_column_that_agrees(tmp_path, caplog, header, times, unit):
    assert timed(tmp_path, header, times).unit == unit
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "times"),
    [("t_cavity", SAMPLE * 0.3), ("time", SAMPLE * 0), ("time", [f"12:00:{n:02}" for n in SAMPLE])],
)
def test_what_is_no_time_axis_is_ignored(tmp_path, header, times):
    assert timed(tmp_path, header, times) is None


@pytest.mark.parametrize(
    ("header", "step", "shown"),
    [
        ("time_us", 0.8, "0.8 us"),
        ("time (ms)", 0.4, "0.4 ms"),
        ("t\nus", 1, "1 us"),
        ("t", 0.5, "0.5"),
    ],
)
def test_a_time_column_that_disagrees(tmp_path, header, step, shown):
    with pytest.raises(UserError, match=f"advances by {shown} a sample.*4e-07 s.*sample_period_s"):
        timed(tmp_path, header, SAMPLE * step)


def test_whole_steps_without_a_unit_may_be_ticks(tmp_path, caplog):
    assert timed(tmp_path, "time", SAMPLE * 33).step == 33
    assert "advances by 33 a sample" in caplog.text


def test_a_time_variable_counts_only_if_it_has_a_time_for_each_sample():
    assert check(ARRAYS | {"time_s": np.arange(5) * 0.1}) is None
    assert check(ARRAYS | {"time_s": SAMPLE * 0.4e-6}).seconds == pytest.approx(0.4e-6)
    with pytest.raises(UserError, match="'time_s' advances by 1e-06 s"):
        check(ARRAYS | {"time_s": SAMPLE * 1e-6})
