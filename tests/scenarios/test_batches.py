"""No result depends on how many pulses a poll brings."""

import h5py
from numpy.testing import assert_equal

from llrfdiag.ioc.pvs.pulse import AT_FAULT, TRACED
from tests.scenarios.bench import TICK_NS, Bench
from tests.scenarios.scripts import IDENTITY, dead_pickup


class Batched(Bench):
    """It is polled only at its ticks."""

    def _poll(self):
        return self.clock.passed_ns % TICK_NS == 0 and super()._poll()


def results(bench):
    bench.play(65)
    bench.play(2, dead_pickup)
    bench.plant.inject(forward_drift_deg=2)
    bench.play(53)
    bench.wait(0.1)
    bench.stop()
    (path,) = (bench.folder / "captures").iterdir()
    with h5py.File(path) as capture:
        stored = dict(capture.attrs)
    shown = ("DETUNING", "BEAM_PHASE", "FWD_DRIFT:HISTORY", "PULSES", "REJECTED", "FAULT:SINCE")
    traces = (f"{AT_FAULT}:{ending}" for ending in TRACED)
    faults = [(it.time_ns, it.text) for it in bench.events("fault")]
    assert len(faults) == 1
    return faults, stored, {suffix: bench.get(suffix) for suffix in (*shown, *traces)}


def test_pulses_in_tens_give_what_single_ones_do(make, tmp_path, monkeypatch):
    singly = results(make(rate_hz=100, **IDENTITY))
    (tmp_path / "batched").mkdir()
    assert_equal(results(Batched(tmp_path / "batched", monkeypatch, 100, **IDENTITY)), singly)
