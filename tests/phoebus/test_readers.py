"""Every file through the reader that Phoebus has for it."""

from collections import defaultdict

import pytest

from llrfdiag.cli import main
from tests.opi.sites import AWKWARD_PREFIX, BEAM_LIMITS, COMMITTED, write_config
from tests.phoebus.java import Java

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(600)]


def read(jars, scratch, folder):
    """What ReadFiles says, by file and kind."""
    files = [path for path in folder.iterdir() if path.suffix in (".bob", ".plt", ".ini")]
    with Java("ReadFiles.java", jars, scratch, files) as java:
        assert java.finish() == 0, "\n".join(java.lines)
    said = {path.name: defaultdict(list) for path in files}
    for line in java.lines:
        file, kind, detail = [*line.split("\t", 2), "", ""][:3]
        if file in said:
            said[file][kind].append(detail)
    return said


def read_tree(jars, scratch, folder):
    """What ReadTree says, by kind."""
    with Java("ReadTree.java", jars, scratch, [folder / "alarms.xml"]) as java:
        assert java.finish() == 0, "\n".join(java.lines)
    said = defaultdict(list)
    for line in java.lines:
        kind, _, detail = line.partition("\t")
        said[kind].append(detail)
    return said


def assert_read_whole(said, folder):
    for name, kinds in said.items():
        assert kinds["problem"] == [], name
        assert len(kinds["widget"]) == (folder / name).read_text().count("<widget "), name
    assert len(said["history.plt"]["pv"]) == 9
    assert "org.phoebus.pv.ca/addr_list" in said["settings.ini"]["setting"]


def test_committed_files(phoebus_jars, tmp_path):
    said = read(phoebus_jars, tmp_path, COMMITTED)
    assert len(said) == 20
    assert_read_whole(said, COMMITTED)


def test_exported_linac_with_awkward_names(phoebus_jars, tmp_path):
    folder = tmp_path / "control room & more"
    config = write_config(tmp_path, 48, AWKWARD_PREFIX, linac={}, limits=BEAM_LIMITS)
    assert main(["export", str(config), str(folder), "--shards", "2"]) == 0
    said = read(phoebus_jars, tmp_path, folder)
    assert_read_whole(said, folder)
    tree = read_tree(phoebus_jars, tmp_path, folder)
    cavities = {f"{AWKWARD_PREFIX}CAV{index + 1:02}" for index in range(48)}
    leaves = (folder / "alarms.xml").read_text().count("<pv ")
    assert len(list(filter(None, tree["guidance"]))) == leaves
    assert set(tree["link"]) == {f"true {names}" for names in (*cavities, AWKWARD_PREFIX)}
    assert {f"{cavity}:ALERT:QL" for cavity in cavities} <= set(tree["input"])
    assert f"{AWKWARD_PREFIX}CAV01:DETUNING:MEAN" in said["history.plt"]["pv"]


def test_an_empty_prefix(phoebus_jars, tmp_path):
    assert main(["export", str(write_config(tmp_path, 1, "")), str(tmp_path / "out")]) == 0
    said = read(phoebus_jars, tmp_path, tmp_path / "out")
    assert_read_whole(said, tmp_path / "out")
    assert "CAV01:DETUNING:MEAN" in said["history.plt"]["pv"]
    tree = read_tree(phoebus_jars, tmp_path, tmp_path / "out")
    assert set(tree["link"]) == {"true CAV01", "true "}


def test_damage_is_noticed(phoebus_jars, tmp_path):
    damage = {
        "tag.bob": ("pulse.bob", "y_pv>", "y_pv_name>"),
        "value.bob": ("station.bob", "<square>true<", "<square>round<"),
        "type.bob": ("history.bob", 'type="stripchart"', 'type="strip"'),
        "key.ini": ("settings.ini", "auto_addr_list", "auto_address_list"),
    }
    folder = tmp_path / "damaged"
    folder.mkdir()
    for name, (source, old, new) in damage.items():
        (folder / name).write_text((COMMITTED / source).read_text().replace(old, new))
    said = read(phoebus_jars, tmp_path, folder)
    assert [name for name in damage if not said[name]["problem"]] == []
