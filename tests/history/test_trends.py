"""`llrfdiag trends`, the key `context`, and the history in Python."""

import csv
import json

import numpy as np
import pytest

import llrfdiag
from llrfdiag.cli import main
from llrfdiag.config import load_config
from llrfdiag.ioc.history.database import history_path
from llrfdiag.ioc.history.writing import write_history
from tests.history.test_hours import GAIN, START_NS, event
from tests.station.rig import write_config

NAME = '=Gallery"); DROP TABLE hours; --'


@pytest.fixture
def config(tmp_path):
    events = [event(1, forward_gain_db=-1), event(1.5, "arc", "Arc 1"), event(3)]
    write_history(
        history_path(tmp_path / "state", "CAV01"),
        START_NS,
        {GAIN: np.array([-1, -0.25, -0.5, 0, -0.125])},
        context={NAME: ("@K", np.array([20, np.nan, 22, 22, 22]))},
        events=events,
    )
    return write_config(tmp_path, {"CAV01": {"context": {NAME: "ENV:TEMP"}}, "CAV02": {}})


def test_the_table_has_the_same_rows_in_python_and_in_a_spreadsheet(config, capsys):
    rows = llrfdiag.trends(config)
    assert [(it[GAIN], it["forward_gain_total_db"], it[NAME], it["arcs"]) for it in rows[:3]] == [
        (-1, -1, 20, 0),
        (-0.25, -1.25, None, 1),
        (-0.5, -1.5, 22, 0),
    ]
    assert (rows[0]["time"], rows[0]["cavity"]) == ("2027-01-15T08:00:00.000Z", "CAV01")
    assert [bool(it["note"]) for it in rows] == [False, False, False, True, False]
    assert main(["trends", str(config), "--csv"]) == 0
    output, message = capsys.readouterr()
    header, *cells = csv.reader(output.splitlines())
    assert "no history of CAV02" in message and len(cells) == 5
    column = list(rows[0]).index(NAME)
    assert header[:column] == list(rows[0])[:column] and header[column].startswith("'=Gallery")
    assert [it[column] for it in cells[:2]] == ["20.0", ""] and "'@K" in cells[0]
    assert cells[0][header.index(GAIN)] == "-1.0"


def test_a_span_that_begins_after_a_break_of_a_total_says_so(config, capsys):
    (row,) = llrfdiag.trends(config, cavity="cav01", since="2027-01-15T12:00Z", until="+1h")
    assert "break at 2027-01-15T11:00:00.000Z: what was zeroed had not been" in row["note"]
    assert main(["trends", str(config), "--cavity", "CAV01", "--until", "2027-01-15T11:00Z"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[2].split() == ["2027-01-15T09:00:00.000Z", "CAV01", "-0.250", "-"]
    assert "  Forward chain gain change -1.500 dB since 2027-01-15T08:00:00.000Z" in lines


def test_a_damaged_history_keeps_back_no_other(config, capsys):
    path = history_path(config.parent / "state", "CAV02")
    path.parent.mkdir()
    path.write_bytes(b"notes" * 100)
    assert main(["trends", str(config), "--csv"]) == 2
    output, message = capsys.readouterr()
    assert len(output.splitlines()) == 6 and f"{path} is damaged" in message
    with pytest.raises(llrfdiag.UserError, match="is damaged"):
        llrfdiag.trends(config)


def test_events_in_python_are_those_of_the_command(config, capsys):
    main(["events", str(config), "--json"])
    printed = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert llrfdiag.events(config) == printed and len(printed) == 3
    assert llrfdiag.events(config, kind="ARC", since="2027-01-15T09:00Z") == printed[1:2]
    assert llrfdiag.events(config, kind=None) == llrfdiag.events(config)
    with pytest.raises(llrfdiag.UserError, match="'arcs' is no kind"):
        llrfdiag.events(config, kind=["arcs"])


def test_context_names_keep_their_case_and_are_inherited_one_by_one(tmp_path):
    shared = {"Gallery": "ENV:{name}:TEMP", "amplitude": "A", "water": "W"}
    own = {"context": {"power": "pva://P", "water": None}}
    config = load_config(write_config(tmp_path, {"C1": own}, {"context": shared}))
    expected = {"Gallery": "ENV:C1:TEMP", "amplitude": "A", "power": "pva://P"}
    assert config.select().context == expected


@pytest.mark.parametrize(
    ("context", "words"),
    [
        ({"Time": "A"}, r"ioc.yaml:\d+: cavities.C1.context.Time: .* has a column 'Time'; choose"),
        ({"detuning_hz": "A"}, "has a column 'detuning_hz'"),
        ({"gallery_max": "A"}, "has a column 'gallery_max', for 'gallery' under context"),
        ({"water": "http://A"}, "context.water: .* not a protocol"),
        ({"water": ["A"]}, "context.water: expected text"),
        ({"a\nb": "A"}, "cannot be printed"),
    ],
)
def test_a_mistake_under_context_is_explained(tmp_path, context, words):
    cavities = {"C0": {"context": {"gallery": "G"}}, "C1": {"context": context}}
    with pytest.raises(llrfdiag.UserError, match=words):
        load_config(write_config(tmp_path, cavities))
