import json
import math
import re
from xml.etree import ElementTree

import pytest

from llrfdiag.cli import main
from llrfdiag.estimator.supervision.health import State
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.linac import LINAC_PVS
from llrfdiag.opi.screens.formulas import MOST_MACROS, as_in_lead, measured_or_undecided
from tests.opi.sites import (
    AWKWARD_PREFIX,
    COMMITTED,
    FIVE_CHANNELS,
    demo_files,
    pvs_of,
    write_config,
)

THREE_CHANNELS = {"packed": "RF:{name}", "channels": ["pickup", "forward", "reflected"]}


def export(folder, *flags, out="out", **config):
    assert main(["export", str(write_config(folder, **config)), str(folder / out), *flags]) == 0
    return folder / out


def archived(folder):
    requests = json.loads((folder / "archiver.json").read_text())
    return [request["pv"].partition("ca://")[2] for request in requests]


def apart(a, b):
    return a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]


def within(a, b):
    return b[0] <= a[0] and b[1] <= a[1] and a[2] <= b[2] and a[3] <= b[3]


def test_committed_files_are_what_the_code_writes():
    paths = [path for path in COMMITTED.iterdir() if path.suffix in (".bob", ".plt", ".ini")]
    assert {path.name: path.read_text() for path in paths} == demo_files(), "run make screens"


def test_every_pv_of_a_cavity_is_on_a_screen(tmp_path):
    shown = set().union(*map(pvs_of, export(tmp_path, inputs=FIVE_CHANNELS).glob("*.bob")))
    for_people = [suffix for suffix in CAVITY_PVS if not suffix.startswith("TO_LINAC:")]
    assert {f"LLRF:CAV01:{suffix}" for suffix in for_people} <= shown


def test_no_text_has_more_macros_than_phoebus_expands(tmp_path):
    for screen in export(tmp_path, cavities=MOST_MACROS + 1).glob("*.bob"):
        texts = ElementTree.parse(screen).getroot().itertext()
        assert max(text.count("$(") for text in texts) <= MOST_MACROS, screen.name


@pytest.mark.parametrize(
    ("flags", "linac", "cavities", "infix"),
    [
        ([], None, 3, "LINAC:"),
        ([], None, ["LINAC", "B"], "LINAC:ALL:"),
        (["--shards", "2"], {}, 3, "LINAC:"),
        (["--shards", "2"], None, 3, None),
    ],
)
def test_the_linac_is_listed_where_a_process_serves_it(tmp_path, flags, linac, cavities, infix):
    folder = export(tmp_path, *flags, linac=linac, cavities=cavities)
    found = [it["name"] for it in json.loads((folder / "channelfinder.json").read_text())]
    for names in (archived(folder), found):
        first = [name for name in names if name.endswith(":TRIP:FIRST")]
        assert first == ([f"LLRF:{infix}TRIP:FIRST"] if infix else [])
    if infix:
        shown = set().union(*(pvs_of(folder / f"{it}.bob") for it in ("linac", "along")))
        assert shown <= set(found)
        for_people = (it for it in LINAC_PVS if not it.startswith("TO_SHARDS:"))
        assert {f"LLRF:{infix}{it}" for it in for_people} <= shown


@pytest.mark.parametrize("cavities", [1, 25, 48, ["L" * 40, "B"]])
def test_widgets_stay_on_the_screen_and_apart_and_links_lead_somewhere(tmp_path, cavities):
    folder = export(tmp_path, cavities=cavities, inputs=FIVE_CHANNELS)
    for screen in folder.glob("*.bob"):
        root = ElementTree.parse(screen).getroot()
        boxes = []
        for widget in root.iter("widget"):
            x, y, width, height = (
                int(widget.findtext(tag)) for tag in ("x", "y", "width", "height")
            )
            assert 0 <= x < x + width <= int(root.findtext("width")) <= 1900
            assert 0 <= y < y + height <= int(root.findtext("height")) <= 820
            box = (x, y, x + width, y + height)
            if widget.findtext("name") == "Cover":
                # It hides the widgets that lie within it, and those after it take their room.
                boxes = [it for it in boxes if not within(it, box)]
            if widget.get("type") not in ("rectangle", "multi_state_led", "polyline"):
                assert all(apart(it, box) for it in boxes), screen.name
                boxes.append(box)
        assert all((folder / file.text).is_file() for file in root.iter("file"))


@pytest.mark.parametrize(
    ("flags", "infixes"),
    [
        ([], [""]),
        (["--shards", "2"], ["SHARD1:", "SHARD2:"]),
        (["--only", "CAV01", "--only", "CAV03", "CAV02"], ["CAV01:IOC:", "CAV02:IOC:"]),
    ],
)
def test_every_split_is_covered(tmp_path, flags, infixes):
    folder = export(tmp_path, *flags, cavities=3)
    shown = pvs_of(folder / "overview.bob")
    assert {pv for pv in shown if "HEARTBEAT" in pv} == {f"LLRF:{i}HEARTBEAT" for i in infixes}
    reloads = {pv for pv in pvs_of(folder / "processes.bob") if "RELOAD" in pv}
    assert reloads == {f"LLRF:{i}RELOAD{end}" for i in infixes for end in ("", ":TEXT")}
    summaries = [pv for pv in archived(folder) if pv.endswith(":ALARM")]
    assert summaries == [f"LLRF:{infix}ALARM" for infix in infixes]
    for name in ("CAV01", "CAV02", "CAV03"):
        assert f"LLRF:{name}:FAULT" in shown
        assert f"LLRF:{name}:DETUNING:MAX" in archived(folder)


def test_an_awkward_prefix_reaches_the_screens_and_the_archiver(tmp_path):
    folder = export(tmp_path, out="a & b?", prefix=AWKWARD_PREFIX, cavities=["L1:C+1"])
    assert f"{AWKWARD_PREFIX}L1:C+1:FAULT" in pvs_of(folder / "station.bob") & set(archived(folder))


def test_an_empty_prefix_reaches_the_screens(tmp_path):
    assert "A:FAULT" in pvs_of(export(tmp_path, prefix="", cavities=["A"]) / "station.bob")


@pytest.mark.parametrize("prefix", ["LN-RF{", "}RF{", "{{RF}:"])
def test_a_prefix_that_phoebus_cannot_expand_is_refused(tmp_path, capsys, prefix):
    assert main(["export", str(write_config(tmp_path, prefix=prefix)), str(tmp_path / "out")]) == 2
    assert "leaves a { open" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_real_hardware_gets_nothing_that_it_lacks(tmp_path):
    folder = export(tmp_path, inputs=THREE_CHANNELS)
    assert not any("simulator" in path.read_text() for path in folder.iterdir())
    named = set(archived(folder)).union(*map(pvs_of, folder.glob("*.bob")))
    assert not [pv for pv in named if re.search(":(DRIVE|REFERENCE|REF_)", pv)]


def test_the_reference_is_archived_only_of_a_cavity_that_has_it(tmp_path):
    cavities = {"A": {}, "B": {"inputs": {"reference": None}}}
    names = archived(export(tmp_path, inputs=FIVE_CHANNELS, cavities=cavities))
    of_a, of_b = ({it[7:] for it in names if it.startswith(f"LLRF:{name}:")} for name in "AB")
    assert of_a - of_b == {
        *(f"REF_DRIFT{ending}" for ending in ("", ":SIGMA", ":RATE", ":TIME_TO_LIMIT")),
        *("ALARM:REFERENCE", "ALERT:REFERENCE"),
    }


def test_the_settings_keep_arrays_from_being_padded():
    assert "\norg.phoebus.pv.ca/variable_length_array=true\n" in demo_files()["settings.ini"]


def test_addresses_reach_the_settings(tmp_path):
    folder = export(tmp_path, "--address", "127.0.0.2", "--address", "localhost:5070")
    assert "/addr_list=127.0.0.2 localhost:5070\n" in (folder / "settings.ini").read_text()


def test_export_replaces_nothing_unasked(tmp_path, capsys):
    folder = tmp_path / "out"
    folder.mkdir()
    mine = {"settings.ini": "mine", "notes.txt": "mine too"}
    for name, text in mine.items():
        (folder / name).write_text(text)
    assert main(["export", str(write_config(tmp_path)), str(folder)]) == 2
    assert "settings.ini" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in folder.iterdir()} == mine
    export(tmp_path, "--force")
    assert "addr_list" in (folder / "settings.ini").read_text()
    assert (folder / "notes.txt").read_text() == "mine too"
    export(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["config.yaml"], "needs a folder"),
        (["config.yaml/out"], "cannot write"),
        (["out", "--shards", "0"], "1 or more"),
        (["out", "--shards", "5"], "more than the 4 cavities"),
        (["out", "--only", "CAV01", "--only", "CAV01"], "more than one process"),
        (["out", "--address", "localhost\nkey=1"], "HOST:PORT"),
        (["out", "--address", "localhost:70000"], "HOST:PORT"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(["export", str(write_config(tmp_path)), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]


@pytest.mark.parametrize(
    ("value", "severity", "state", "state_severity", "shown"),
    [
        (7.0, 0, State.RUNNING, 0, 7.0),
        (7.0, 2, State.CALIBRATING, 0, 7.0),
        (7.0, 3, State.RUNNING, 1, 7.0),  # undecided
        (math.nan, 3, State.RUNNING, 0, "---"),
        (7.0, 3, State.RF_OFF, 0, "---"),  # the last one seen
        (7.0, 3, State.RUNNING, 3, "---"),  # after an error in the IOC
    ],
)
def test_an_undecided_number_is_shown_and_an_old_one_is_not(
    value, severity, state, state_severity, shown
):
    formula = measured_or_undecided("DETUNING")
    for screen, name in (("station", as_in_lead("DETUNING")), ("expert", formula)):
        root = ElementTree.parse(COMMITTED / f"{screen}.bob").getroot()
        [widget] = [it for it in root.iter("widget") if it.findtext("pv_name") == name]
        assert formula[1:] in name
        assert widget.findtext("border_alarm_sensitive") in (None, "true")
    pvs = {"DETUNING": (value, severity), "STATE": (list(State).index(state), state_severity)}
    # The formula in Python's words.
    text = re.sub(r"highestSeverity\(`.*?:(\w+)`\)", r"pvs['\1'][1]", formula[1:])
    text = re.sub(r"`.*?:(\w+)`", r"pvs['\1'][0]", text)
    text = re.sub(r"\((.*) \? (.*) : (.*)\)", r"\2 if \1 else \3", text)
    assert eval(text, {"pvs": pvs}) == shown
