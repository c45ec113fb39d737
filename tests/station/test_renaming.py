"""A cavity under a new name: its old state is noticed, and `renamed_from` takes it over."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import llrfdiag
from llrfdiag.cli import main
from llrfdiag.config import config_from_dict, load_config
from llrfdiag.errors import UserError
from llrfdiag.ioc.calibration.orphans import earlier_state
from llrfdiag.ioc.storage.folder import locked
from llrfdiag.ioc.storage.renaming import former_names, take_over
from tests.reload.rig import Rig
from tests.station.rig import CHANNELS, IDENTITY, PAPER, Pvs, Script, running_ioc, write_config

FIXTURES = Path(__file__).parents[1] / "fixtures"
ADVICE = "put renamed_from: TANK1 under CAV01 and reload, or write 1 to CAL:START"
RENAMED = {"CAV01": {"renamed_from": "TANK1"}}


def restart(bench, cavities, **defaults):
    write_config(bench.config_path.parent, cavities, {"repetition_hz": 10} | defaults)
    bench.config = load_config(bench.config_path)
    bench.start()
    bench.play(40)


def with_a_past(make, inputs="SIM:CAV01:PACKED", **defaults):
    """A bench whose state, with a fault, an edited limit and a capture, is that of TANK1."""
    bench = make(**defaults)
    bench.play(30)
    bench.put("FWD_DRIFT.HIHI", 6)
    bench.plant.inject(forward_drift_deg=4)
    bench.play(30)
    bench.stop()
    old = bench.folder.rename(bench.folder.with_name("TANK1"))
    # The lock of the bench's process stays with its file.
    (old / "lock").unlink()
    for path in old.glob("calibration*.json"):
        text = path.read_text().replace('"CAV01"', '"TANK1"')
        path.write_text(text.replace("SIM:CAV01:PACKED", inputs))
    return bench


def assert_has_its_past(bench):
    assert bench.get("FWD_DRIFT") == pytest.approx(4, abs=0.1)
    assert (bench.get("FAULT"), bench.get("FAULT:LEVEL")) == ("Forward chain", "Minor")
    assert len(bench.events("calibration")) == len(bench.events("renamed")) == 1
    assert (bench.folder / "captures" / bench.events("fault")[0].capture).is_file()


@pytest.mark.slow
def test_it_waits_and_says_what_to_do_and_the_key_then_brings_all_back(make):
    bench = with_a_past(make)
    for _ in range(2):
        restart(bench, {"CAV01": {}})
        assert bench.get("STATE") == "Bad input" and ADVICE in bench.get("STATE:TEXT")
        assert ADVICE in bench.get("CAL:TEXT") and "TANK1" in bench.events("refused")[-1].text
        assert not (bench.folder / "calibration.json").exists()
        bench.stop()
    (bench.folder / "lock").unlink()
    restart(bench, RENAMED)
    assert_has_its_past(bench)
    assert "kept in CAV01.kept-1" in bench.events("renamed")[0].text
    assert sorted(os.listdir(bench.config.state_dir)) == ["CAV01", "CAV01.kept-1"]

    # Someone has run the old configuration once more.
    bench.folder.with_name("TANK1").mkdir()
    for cavities in (RENAMED, {"CAV01": {}}):
        restart(bench, cavities)
        assert_has_its_past(bench)


@pytest.mark.slow
def test_pvs_that_follow_the_name_may_change_with_it_and_no_others(make):
    bench = with_a_past(make, inputs="SIM:TANK1:PACKED")
    restart(bench, RENAMED)
    assert_has_its_past(bench)
    restart(bench, {"CAV01": {}})
    assert_has_its_past(bench)
    restart(bench, RENAMED, inputs={"packed": "OTHER:{name}:PACKED", "channels": CHANNELS})
    assert "is for other settings" in bench.get("STATE:TEXT")


@pytest.mark.slow
@pytest.mark.parametrize("own", [{}, {"renamed_from": "TANK2"}])
def test_a_user_may_begin_afresh_and_the_old_state_stays(make, own):
    bench = with_a_past(make)
    restart(bench, {"CAV01": own})
    assert ("there is no folder" if own else ADVICE) in bench.get("STATE:TEXT")
    bench.put("CAL:START")
    bench.play(40)
    assert bench.get("STATE") == "Running" and "TANK" not in bench.get("CAL:TEXT")
    restart(bench, {"CAV01": own})
    assert bench.get("FWD_DRIFT") == pytest.approx(0, abs=0.1)
    assert (bench.folder.with_name("TANK1") / "calibration.json").exists()


def test_a_configured_calibration_is_used_and_the_old_state_is_told_of(make):
    bench = make(**IDENTITY)
    old = bench.folder.with_name("TANK1")
    old.mkdir()
    shutil.copy(FIXTURES / "calibration-v2.json", old / "calibration-after-identity.json")
    restart(bench, {"CAV01": {}}, **IDENTITY)
    assert bench.get("STATE") == "Running" and ADVICE in bench.get("CAL:TEXT")


def configured(folder, cavities):
    return config_from_dict({"defaults": PAPER, "cavities": cavities}, folder)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_every_version_is_noticed_unless_a_cavity_of_any_shard_owns_it(tmp_path, version):
    for name in ("TANK1", "CAV01.kept-1", "BROKEN"):
        (tmp_path / "state" / name).mkdir(parents=True)
        shutil.copy(
            FIXTURES / f"calibration-v{version}.json",
            tmp_path / "state" / name / "calibration.json",
        )
    (tmp_path / "state/BROKEN/calibration.json").write_text("{")
    (tmp_path / "state/notes").touch()

    def noticed(name, **others):
        config = configured(tmp_path, {name: {}} | others)
        return earlier_state(config, config.cavities[name], "")

    assert "the same inputs under TANK1, which" in noticed("CAV01")
    assert not noticed("CAV02")
    assert not noticed("CAV01", TANK1={})
    assert not noticed("CAV01", CAV09={"renamed_from": "TANK1"})


@pytest.fixture
def folders(tmp_path):
    for name in ("OLD", "NEW"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "limits.json").write_text(name)
    return tmp_path


@pytest.mark.parametrize("done", range(3))
def test_a_crash_at_any_step_loses_nothing(folders, monkeypatch, done):
    steps = iter(range(done))

    def crashing(step):
        return lambda *paths: step(*paths) if next(steps, None) is not None else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(os, "rename", crashing(os.rename))
        patch.setattr(os, "replace", crashing(os.replace))
        take_over(folders / "NEW", "OLD")
    assert take_over(folders / "NEW", "OLD").news and not any(take_over(folders / "NEW", "OLD"))
    held = {it.parent.name: it.read_text() for it in folders.glob("*/limits.json")}
    assert held == {"NEW": "OLD", "NEW.kept-1": "NEW"}


@pytest.mark.parametrize("name", ["OLD", "NEW"])
def test_a_folder_that_another_ioc_has_is_left_alone(folders, name):
    with locked(folders / name), pytest.raises(UserError, match=f"{name} is in use"):
        take_over(folders / "NEW", "OLD")
    assert sorted(os.listdir(folders)) == ["NEW", "OLD"]


def test_a_damaged_note_takes_nothing_over(folders):
    (folders / "NEW/former-names.json").write_text("{")
    assert "is damaged" in take_over(folders / "NEW", "OLD").failure
    assert (folders / "NEW/limits.json").read_text() == "NEW"


def test_it_remembers_each_name_and_can_be_renamed_back(folders):
    shutil.copy(FIXTURES / "former-names-v1.json", folders / "OLD/former-names.json")
    take_over(folders / "NEW", "OLD")
    assert former_names(folders / "NEW") == ("TANK1", "OLD")
    assert take_over(folders / "OLD", "NEW").news and take_over(folders / "NEW", "OLD").news


@pytest.mark.parametrize(
    ("cavities", "words"),
    [
        ({"A": {"renamed_from": "A"}}, "own name"),
        ({"A": {"renamed_from": "B"}, "B": {}}, "B is still a cavity"),
        ({"A": {"renamed_from": "C"}, "B": {"renamed_from": "C"}}, "A is renamed from C too"),
        ({"A": {"renamed_from": "../C"}}, "expected the cavity's former name"),
    ],
)
def test_a_mistake_in_the_key_is_named(tmp_path, cavities, words):
    with pytest.raises(UserError, match=f"renamed_from.*{words}"):
        configured(tmp_path, cavities)


@pytest.mark.slow
def test_a_real_ioc_is_renamed_and_every_command_finds_its_past(tmp_path, capsys, caplog):
    inputs = {"inputs": {"packed": "SIM:CAV01:PACKED", "channels": CHANNELS}}
    with Script() as script:
        config = write_config(tmp_path, {"TANK1": {}}, inputs)
        with running_ioc(config, script.port) as (_, pvs):
            ioc = Pvs(pvs.client, "T:TANK1:")
            script.play_until(lambda: ioc.get("STATE") == "Running")
            ioc.put("FWD_DRIFT.HIHI", 6)
            script.station.inject(forward_drift_deg=4)
            script.play_until(lambda: ioc.get("CAPTURE:FILE"))
        write_config(tmp_path, {"CAV01": {}}, inputs)
        with running_ioc(config, script.port) as (_, ioc):
            script.play_until(lambda: ADVICE in ioc.get("STATE:TEXT"))
        write_config(tmp_path, {"CAV00": {"calibration": "identity"}} | RENAMED, inputs)
        for _ in range(2):
            with running_ioc(config, script.port, "--shard", "2/2") as (_, ioc):
                script.play_until(lambda: abs(ioc.get("FWD_DRIFT") - 4) < 0.1)
                assert ioc.get("FWD_DRIFT.HIHI") == 6
        np.savez(
            tmp_path / "now.npz", **dict(zip(CHANNELS, script.station.next_pulse()[0], strict=True))
        )

    write_config(tmp_path, {"CAV01": {}}, inputs)
    kinds = [it["kind"] for it in llrfdiag.events(config, cavity="CAV01")]
    assert kinds.count("calibration") == kinds.count("renamed") == 1
    assert kinds.index("fault") < kinds.index("renamed")
    assert main(["trends", str(config), "--csv"]) == 0 and ",CAV01," in capsys.readouterr().out
    assert main(["report", str(config), "-o", str(tmp_path / "report.html")]) == 0
    assert "Forward chain" in (tmp_path / "report.html").read_text()
    capsys.readouterr()
    for path in (tmp_path / "now.npz", min((tmp_path / "state/CAV01/captures").iterdir())):
        main(["analyze", str(config), str(path), "--cavity", "CAV01", "--json"])
        out, err = capsys.readouterr()
        assert json.loads(out.splitlines()[-1])["forward_drift_deg"] == pytest.approx(4, abs=0.1)
        assert "was made for" not in err + caplog.text


@pytest.mark.slow
def test_a_reload_notices_a_rename_and_takes_the_state_over(tmp_path):
    same = {"inputs": {"packed": "SIM:B:PACKED"}}
    with Rig(tmp_path, {"A": IDENTITY, "B": {}}) as rig:
        ioc = rig.start()

        def reload(**cavities):
            rig.write({"A": IDENTITY} | cavities)
            ioc.own.put("RELOAD", 1)

        with rig.playing(ioc):
            ioc.of("B").running()
            made = ioc.of("B").get("CAL:TIME")
            reload(C=same)
            ioc.of("C").says("STATE:TEXT", "renamed_from: B")
            reload(C=same | {"renamed_from": "B"})
            ioc.of("C").running()
            reload(D=same | {"renamed_from": "C"})
            ioc.of("D").running()
            assert ioc.of("D").get("CAL:TIME") == made
        assert ioc.stop() == 0 and "Traceback" not in ioc.stderr
    assert [len(rig.events("D", it)) for it in ("calibration", "renamed")] == [1, 2]
