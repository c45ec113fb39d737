"""Which faults get a capture and which captures are kept, in simulated time."""

import h5py

from llrfdiag.formats.calibrations import load_calibration
from tests.station.rig import IDENTITY

SHORT = {"pulses_before": 1, "pulses_after": 1}


def drifts(bench, count):
    for drift_deg in (2, 0) * count:
        bench.plant.inject(receiver_drift_deg=drift_deg)
        bench.play(7)


def arcs(bench, count):
    for _ in range(count):
        bench.plant.arc()
        bench.play(8)


def kept(bench, label=""):
    return sorted((bench.folder / "captures").glob(f"*{label}.h5"))


def test_a_drift_that_keeps_coming_back_leaves_the_arcs_their_captures(make):
    bench = make(**IDENTITY, keys={"captures": SHORT})
    bench.play(10)
    drifts(bench, 20)
    assert 10 < len(kept(bench)) < 20
    arcs(bench, 8)
    assert [bool(it.capture) for it in bench.events("arc")] == [True] * 8


def test_a_storm_deletes_neither_the_first_faults_capture_nor_its_own_first(make):
    bench = make(**IDENTITY, keys={"captures": SHORT | {"max_disk_mb": 1}})
    bench.play(10)
    drifts(bench, 1)
    arcs(bench, 1)
    firsts = kept(bench)
    bench.stop()
    bench.start()
    arcs(bench, 8)
    assert kept(bench)[:2] == firsts and len(kept(bench)) == 4
    assert sum(path.stat().st_size for path in kept(bench)) < 1e6
    bench.put("FAULT:RESET")
    arcs(bench, 3)
    assert not firsts[1].exists()


def test_a_drift_that_keeps_coming_back_pushes_out_only_its_own_captures(make):
    bench = make(**IDENTITY, keys={"captures": SHORT | {"max_disk_mb": 2}})
    bench.play(10)
    arcs(bench, 3)
    drifts(bench, 10)
    assert len(kept(bench, "loaded_q")) == 3 and 0 < len(kept(bench, "chain")) < 10


def test_a_stall_cuts_neither_a_capture_nor_a_calibration_short(make):
    bench = make(**IDENTITY, keys={"captures": {"pulses_before": 4, "pulses_after": 15}})
    bench.play(10)
    bench.put("CAPTURE")
    bench.put("CAL:START")
    bench.play(10)
    bench.stall(6)
    bench.wait(0.2)
    bench.play(15)
    with h5py.File(bench.get("CAPTURE:FILE")) as file:
        assert len(file["time_ns"]) == 20
    (path,) = bench.folder.glob("calibration-after-identity.json")
    assert load_calibration(path).calibration.pulses == 20
