"""`llrfdiag sim --record`."""

import time

import h5py
import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import SimulatedStation
from tests.station.rig import CHANNELS


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "opener"), [("a.npz", np.load), ("a.H5", h5py.File)])
def test_it_holds_the_raw_pulses_their_times_and_a_growing_fault(name, opener):
    faults = "--fault rec_gain=2 --fault QL_CHANGE=-8 --fault-at 2 --fault-ramp 0.4"
    assert main(f"sim --record {name} --imperfect --rate 10 --pulses 8 {faults}".split()) == 0
    healthy = SimulatedStation(hardware=IMPERFECT, repetition_hz=10, seed=[0, 0])
    with opener(name) as file:
        pulses = np.stack([file[channel] for channel in CHANNELS], axis=1)
        same = [np.array_equal(pulse, healthy.next_pulse()[0]) for pulse in pulses]
        assert same == [True] * 3 + [False] * 5
        share = np.array([0, 0, 0, 0.25, 0.5, 0.75, 1, 1])
        assert file["true_receiver_gain_db"][:] == pytest.approx(2 * share)
        assert file["true_loaded_q_change_percent"][:] == pytest.approx(-8 * share)
        assert "reference" not in file
        assert set(np.diff(file["time_ns"])) == {10**8}
        assert file["time_ns"][0] / 1e9 == pytest.approx(time.time(), abs=600)


def test_it_holds_the_reference_on_request_and_a_quench_in_one_pulse():
    faults = "--fault OSCILLATOR=2 --fault REF_CABLE=3 --fault quench --fault-at 1"
    assert main(f"sim --record a.npz --reference --pulses 3 {faults}".split()) == 0
    with np.load("a.npz") as file:
        assert np.angle(file["reference"].mean(1), deg=True) == pytest.approx([0, 5, 5], abs=0.01)
        assert np.isfinite(file["true_loss_onset_s"]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--record a.csv", "must end in .h5 or .npz"),
        ("--record mine.h5", "--force"),
        ("--record mine.h5/a.h5", "cannot be written"),
        ("--record a.h5 --fault PICKUP=1", "choose from DETUNING, FWD_DRIFT"),
        ("--record a.h5 --fault REC_DRIFT", "REC_DRIFT=VALUE"),
        ("--record a.h5 --fault REC_DRIFT=nan", "from -180 to 180"),
        ("--record a.h5 --fault DETUNING=4kHz", "plain number of Hz"),
        ("--record a.h5 --fault DETUNING=1 --fault detuning=2", "more than once"),
        ("--record a.h5 --fault DETUNING=1 --fault-at 400", "past the last pulse, 399"),
        ("--record a.h5 --fault REF_CABLE=2", "needs --reference"),
        ("--record a.h5 --fault ARC=30", "write ARC alone"),
        ("--record a.h5 --fault ARC --fault QUENCH", "keep one"),
        ("--record a.h5 --fault-at 0", "needs a --fault"),
        ("--record a.h5 --cavities 2", "--cavities is for serving"),
        ("--fault REC_DRIFT=4", "needs --record"),
    ],
)
def test_mistakes_are_named_and_write_nothing(tmp_path, capsys, arguments, message):
    (tmp_path / "mine.h5").write_text("mine")
    assert main(["sim", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"mine.h5": "mine"}


def test_force_replaces_a_file(tmp_path):
    (tmp_path / "a.h5").write_text("old")
    assert main(["sim", "--record", "a.h5", "--pulses", "1", "--force"]) == 0
    assert h5py.is_hdf5("a.h5")
