"""The reference from files, an archive and `init`, and under calibrations that lack its zero."""

import functools
import json

import h5py
import numpy as np
import pytest
import yaml
from scipy.io import savemat

import llrfdiag
from llrfdiag.commissioning.forms import find_forms
from llrfdiag.commissioning.recorded import read_sample
from llrfdiag.commissioning.sample import Sample, Signal
from llrfdiag.config import config_from_dict
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import SimulatedStation
from tests.commissioning.test_init import PARTS
from tests.offline.appliance import Appliance, text_of
from tests.offline.conftest import SITE

DRIFTS = ("forward_drift_deg", "receiver_drift_deg", "reference_drift_deg")


@functools.cache
def _recorded():
    station = SimulatedStation(amplitudes=QUIET, hardware=IMPERFECT, reference=True)
    station.inject(detuning_hz=1500)
    pulses = [station.next_pulse()[0] for _ in range(8)]
    station.inject(forward_drift_deg=-4, receiver_drift_deg=2)
    pulses += [station.next_pulse()[0] for _ in range(18)]
    station.inject(oscillator_drift_deg=-5)
    return np.array([*pulses, station.next_pulse()[0]])


def arrays(which, without=()):
    """8 healthy pulses, 18 in which both chains have drifted, and one with the oscillator too."""
    rows = zip(CHANNELS, np.swapaxes(_recorded()[which], 0, 1), strict=True)
    return {name: row.copy() for name, row in rows if name not in without}


HEALTHY, DRIFTED, LAST = np.s_[:8], np.s_[8:], np.s_[-1:]


def settings(**inputs):
    document = yaml.safe_load(SITE)
    document["cavities"]["CAV01"]["inputs"] = inputs
    return document


def drifts(row):
    return pytest.approx([row[key] for key in DRIFTS], abs=0.1)


@pytest.fixture(scope="module")
def whole():
    return llrfdiag.calibrate(settings(), arrays(HEALTHY))


def _hdf5(path, columns):
    with h5py.File(path, "w") as file:
        file.update(columns)


def _table(path, columns):
    rows = np.transpose([row[0] for row in columns.values()])
    np.savetxt(path, rows, delimiter=",", header=",".join(columns))


@pytest.mark.parametrize("write", [_hdf5, _table, functools.partial(savemat, appendmat=False)])
@pytest.mark.parametrize("without", [(), ("drive",)])
def test_a_file_in_the_standard_form(tmp_path, whole, write, without):
    write(tmp_path / "pulse", arrays(LAST, without))
    (result,) = llrfdiag.analyze(settings(), tmp_path / "pulse", calibration=whole)
    assert [result.receiver_drift_deg, result.reference_drift_deg] == pytest.approx(
        [2, -5], abs=0.1
    )
    assert without or result.forward_drift_deg == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize("write", [_hdf5, functools.partial(savemat, appendmat=False)])
@pytest.mark.parametrize("other", [3.0, "a paper", np.eye(2, 1000) - np.eye(2, 1000, 1)])
def test_something_else_of_that_name_does_not_stop_a_file(tmp_path, whole, caplog, write, other):
    write(tmp_path / "pulse", arrays(np.s_[-2:]) | {"reference": other})
    _, result = llrfdiag.analyze(settings(), tmp_path / "pulse", calibration=whole)
    assert result.receiver_drift_deg == pytest.approx(2, abs=0.1)
    assert result.reference_drift_deg is None
    assert caplog.text.count("going on without the reference") == 1
    assert list(read_sample(tmp_path / "pulse", {}, None).channels) == list(CHANNELS[:4])


def test_a_calibration_without_its_zero_takes_that_alone_from_the_recording(site, analyze):
    llrfdiag.calibrate("site.yaml", arrays(HEALTHY, ["reference"]), output="c.json")
    before, late = (site / "c.json").read_bytes(), arrays(DRIFTED)
    late["reference"][:2] = np.nan
    np.savez("late.npz", **late)
    rows, messages = analyze("site.yaml", "late.npz", "--calibration", "c.json")
    assert "has no zero for this reference" in messages
    assert rows[0]["reference_drift_deg"] is None
    assert (drifts(rows[2]), drifts(rows[-1])) == ([-4, 2, 0], [-4, 2, -5])
    assert (site / "c.json").read_bytes() == before


def test_a_recording_that_calibrates_itself_takes_up_a_reference_that_comes_late():
    pulses = arrays([*range(8), *range(8), -1])
    pulses["reference"][:8] = np.nan
    # The calibration is of the first two seconds, which have no reference.
    pulses["time_ns"] = 2 * 10**18 + 250_000_000 * np.arange(17)
    *_, last = llrfdiag.analyze(settings(), pulses)
    assert drifts(last.to_dict()) == [-4, 2, -5]


def test_only_the_references_own_zero_depends_on_how_it_is_read():
    def config(channels, **keys):
        return config_from_dict(settings(packed="P", channels=channels, **keys)).select()

    four = list(CHANNELS[:4])
    pulses = {"P": np.array([pack(pulse) for pulse in _recorded()[HEALTHY]])}
    record = llrfdiag.calibrate(settings(packed="P", channels=list(CHANNELS)), pulses)
    for other, keeps in (
        (config(four), True),
        (config(["reference", *four]), True),
        (config(list(CHANNELS), reference={"conjugate": True}), False),
        (config(four, reference={"interleaved": "R"}), False),
    ):
        assert record.differences(other) == []
        assert (record.for_reference_of(other).calibration.reference is not None) == keeps


def test_an_archive_pads_it_and_may_lack_it(site, analyze, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    llrfdiag.calibrate("site.yaml", arrays(HEALTHY), output="c.json")
    keys = settings(packed="P", channels=list(CHANNELS[:4]), reference={"interleaved": "R"})
    (site / "live.yaml").write_text(json.dumps(keys))
    with Appliance() as server:
        server.archive(
            {"P": text_of(pack(it[:4])), "R": text_of(np.pad(it[4].view(float), (0, 48)))}
            for it in _recorded()[-3:]
        )
        command = ("live.yaml", server.url, "--calibration", "c.json", "--to", "+0.2s")
        command += ("--from", "2026-12-20T04:00Z")
        del server.pvs["R"][1]
        rows, _ = analyze(*command)
        assert (drifts(rows[0]), drifts(rows[2])) == ([-4, 2, 0], [-4, 2, -5])
        assert rows[1]["reference_drift_deg"] is None
        del server.pvs["R"]
        rows, messages = analyze(*command)
    assert [row["reference_drift_deg"] for row in rows] == [None] * 3
    assert messages.count("going on without the reference") == 1


def test_init_mirrors_it_with_the_measured_channels(site, command, analyze):
    mirrored = {n: it if n == "drive" else it.conj() for n, it in arrays(np.s_[:]).items()}
    np.savez("healthy.npz", **{name: rows[HEALTHY] for name, rows in mirrored.items()})
    np.savez("last.npz", **{name: rows[LAST] for name, rows in mirrored.items()})
    command("init", "healthy.npz", "--sample-period", "1us", "-o", "new.yaml", "--plot", "p.png")
    inputs = yaml.safe_load((site / "new.yaml").read_text())["cavities"]["CAV01"]["inputs"]
    assert inputs["reference"] == {"complex": "reference", "conjugate": True}
    command("calibrate", "new.yaml", "healthy.npz", "-o", "c.json")
    (row,), _ = analyze("new.yaml", "last.npz", "--calibration", "c.json")
    assert drifts(row) == [-4, 2, -5]


@pytest.mark.parametrize(
    ("form", "units"),
    [
        (("i", "q"), ("", "")),
        (("interleaved",), ("",)),
        (("amplitude", "phase_deg"), ("V", "")),
        (("power_dbm", "phase_rad"), ("dBm", "rad")),
    ],
)
@pytest.mark.parametrize(("others", "scale"), [("iq", 1), ("complex", 9000j)])
def test_init_finds_the_form_of_a_steady_tone(form, units, others, scale):
    waves = arrays(np.s_[:2], ["drive"])
    waves["reference"] *= scale
    channels = {
        name: [Signal(f"{name}{n}", list(PARTS[key](rows))) for n, key in enumerate("iq")]
        if others == "iq"
        else [Signal(name, list(rows))]
        for name, rows in waves.items()
    }
    channels["reference"] = [
        Signal(f"x{n}", list(PARTS[key](waves["reference"])), unit)
        for n, (key, unit) in enumerate(zip(form, units, strict=True))
    ]
    assert find_forms(Sample(channels)).keys["reference"] == {
        k: f"x{n}" for n, k in enumerate(form)
    }
