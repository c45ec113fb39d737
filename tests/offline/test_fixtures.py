"""Files of every format version stay readable, and keep their meaning."""

import itertools
import json
import math

import h5py
import numpy as np
import pytest

import llrfdiag
from llrfdiag.config import load_config
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.formats.baselines import load_baselines
from llrfdiag.formats.calibrations import load_calibration, save_calibration
from llrfdiag.formats.captures import CAPTURE_ATTRIBUTE, parse_capture_info
from llrfdiag.formats.pulses import read_capture_info
from llrfdiag.formats.versioned import UnreadableError
from tests.fixtures.make import CONFIG, FIXTURES
from tests.fixtures.older import NEW_IN_VERSION_4
from tests.station.rig import CHANNELS


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("calibration", [None, "calibration-v1.json", "calibration-v2.json"])
def test_a_capture_of_a_2_degree_receiver_drift(analyze, version, calibration):
    options = ("--calibration", FIXTURES / calibration) if calibration else ()
    rows, _ = analyze(CONFIG, FIXTURES / f"capture-v{version}.h5", *options)
    assert [row["faults"] for row in rows] == [[], ["receiver_chain"]]
    assert [row["receiver_drift_deg"] for row in rows] == pytest.approx([0, 2], abs=0.05)
    assert [row["forward_drift_deg"] for row in rows] == pytest.approx([0, 0], abs=0.05)
    assert all(0 < row["receiver_drift_sigma_deg"] < 0.05 for row in rows)


@pytest.mark.parametrize("version", [3, 4, 5])
@pytest.mark.parametrize("calibration", [None, *(f"calibration-v{n}.json" for n in (3, 4, 5))])
def test_a_capture_of_a_3_degree_drift_of_the_oscillator(analyze, version, calibration):
    capture = FIXTURES / f"capture-v{version}.h5"
    options = ("--calibration", FIXTURES / calibration) if calibration else ()
    rows, messages = analyze(CONFIG, capture, *options)
    assert [row["faults"] for row in rows] == [[], ["reference"]]
    assert [row["reference_drift_deg"] for row in rows] == pytest.approx([0, 3], abs=0.05)
    assert "no zero" not in messages
    assert read_capture_info(capture).limits["reference_drift_deg"].high == 2


def test_a_calibrations_pulse_with_a_reference():
    ((pulse,),) = load_baselines(FIXTURES / "calibration-pulses-v2.json").values()
    assert pulse.points.shape == (5, 20)
    assert np.ptp(np.abs(pulse.points[4])) < 0.01 < abs(pulse.points[4, 0])


@pytest.mark.parametrize(("version", "band"), [(1, Band(-3, -1, 1, 3)), (2, Band(-4, -2, 2, 4))])
def test_a_capture_has_its_own_limits_of_distortion_or_the_default(version, band):
    info = read_capture_info(FIXTURES / f"capture-v{version}.h5")
    assert info.limits["forward_distortion_percent"] == band


@pytest.mark.parametrize("version", [1, 2])
def test_a_calibration_still_fits_the_settings_that_it_was_made_for(version):
    record = load_calibration(FIXTURES / f"calibration-v{version}.json")
    assert record.differences(load_config(CONFIG).select("CAV01")) == []
    assert (record.time_s, record.previous.time_s) == (1_700_000_060, 1_700_000_000)
    assert record.calibration.pulses == record.previous.calibration.pulses == 16


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_older_calibration_is_saved_whole_as_version_5_and_is_kept(tmp_path, version):
    path, old = tmp_path / "a.json", (FIXTURES / f"calibration-v{version}.json").read_bytes()
    path.write_bytes(old)
    record = load_calibration(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], old)
    for _ in range(2):
        save_calibration(path, record)
    assert (json.loads(path.read_text())["version"], load_calibration(path)) == (5, record)
    copies = {copy.name: copy.read_bytes() for copy in tmp_path.glob("a.json.*")}
    assert copies == {f"a.json.version-{version}": old}


@pytest.mark.parametrize("version", [2, 3])
def test_an_older_calibration_gains_only_defaults_and_its_beams_zero(version):
    path = FIXTURES / f"calibration-v{version}.json"
    expected = {"reference": None, "beam_rise_s": 0} | json.loads(path.read_text())["calibration"]
    expected["amplifier"] |= {"reflection": [0, 0], "reflection_sigma": 0, "flattop_powers": None}
    expected["noise"] |= {
        "load_pattern": [],
        "monitor_wander": 0,
        "usual_fill": None,
        "fill_load": None,
        "jump": None,
        "jump_sigma": [0, 0],
    }
    loaded = load_calibration(path).calibration.to_dict()
    (zero,) = loaded.pop("beam_zeros")
    assert zero["phase"] == pytest.approx(math.radians(-30), abs=0.01)
    assert loaded == expected


@pytest.mark.parametrize(
    ("version", "entry"),
    [
        *((4, f"{part}.{key}") for part, keys in NEW_IN_VERSION_4.items() for key in keys),
        (4, "reference"),
        (4, "beam_rise_s"),
        (5, "beam_zeros"),
        *itertools.product([2, 3, 4], ["forward_zero", "noise.walk", "receivers.1.offset"]),
    ],
)
def test_a_calibration_that_lacks_an_entry_of_its_version_is_damaged(tmp_path, version, entry):
    document = json.loads((FIXTURES / f"calibration-v{version}.json").read_text())
    *parents, key = entry.split(".")
    part = document["calibration"]
    for name in parents:
        part = part[int(name) if name.isdigit() else name]
    del part[key]
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(UnreadableError, match=f"damaged: calibration.{entry} is missing"):
        load_calibration(tmp_path / "a.json")


@pytest.mark.parametrize(("version", "circulator"), [(1, None), (2, None), (3, None), (4, True)])
def test_a_capture_says_whether_there_is_a_circulator_from_version_4(version, circulator):
    assert read_capture_info(FIXTURES / f"capture-v{version}.h5").cavity.circulator is circulator


@pytest.mark.parametrize("entry", [{}, {"circulator": "no"}, {"circulator": 0}])
def test_a_capture_of_version_4_without_a_valid_circulator_is_damaged(entry):
    path = FIXTURES / "capture-v4.h5"
    with h5py.File(path) as file:
        document = json.loads(file.attrs[CAPTURE_ATTRIBUTE])
    del document["settings"]["circulator"]
    document["settings"] |= entry
    with pytest.raises(UnreadableError, match=r"damaged.*circulator"):
        parse_capture_info(json.dumps(document), path)


def test_archived_pulses_read_as_they_did_under_their_version_1_calibration(measured):
    def archived(name):
        (reply,) = json.loads((measured / "appliance" / f"{name.upper()}.json").read_text())
        return np.array([sample["val"] for sample in reply["data"]])

    pulses = {name: archived(f"{name}_I") + 1j * archived(f"{name}_Q") for name in CHANNELS}
    calibration = measured / "appliance" / "calibration.json"
    first, arc, last = llrfdiag.analyze(CONFIG, pulses, cavity="CAV01", calibration=calibration)
    assert (first.faults, "loaded_q" in arc.faults, last.faults) == ([], True, [])
    # The figures of the release that wrote the calibration.
    for result, detuning_hz in ((first, 370.6), (last, 364.1)):
        assert result.detuning_hz == pytest.approx(detuning_hz, abs=result.detuning_sigma_hz)
