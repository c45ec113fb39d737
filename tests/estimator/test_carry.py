"""A calibration under another sample period or timing keeps its zeros, and honest sigmas."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench import HEADLINES
from llrfdiag.config import ChannelInput, Inputs
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.carry import CarryError, carried
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.formats.decoding import Decoder, pack
from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import SimulatedStation
from tests.estimator.support import pulses, shared


def decimated(pulse, factor, averaged=False):
    runs = pulse[:, : pulse.shape[1] // factor * factor].reshape(len(pulse), -1, factor)
    return np.ascontiguousarray(runs.mean(axis=2) if averaged else runs[..., 0])


def slower(cavity, factor):
    return replace(cavity, sample_period_s=factor * cavity.sample_period_s)


def assert_carries(bench, station, analyzer, read=lambda pulse: pulse):
    station.inject(receiver_drift_deg=3)
    for _ in range(12):
        pulse, truth = station.next_pulse()
        found = analyzer.analyze(read(pulse))
        assert bench.faults(found) == ["receiver_chain"]
        for name, zero in zip(HEADLINES, bench.zero, strict=True):
            error = getattr(found, name) + zero - getattr(truth, name)
            assert abs(error) < 4 * found.sigma(name), name


@pytest.mark.parametrize("name", ["imperfect", "superconducting"])
@pytest.mark.parametrize(("factor", "averaged"), [(2, False), (2, True), (4, False), (4, True)])
def test_decimation(name, factor, averaged):
    bench = shared(name)
    now = slower(bench.cavity, factor)
    analyzer = Analyzer(now, carried(bench.calibration, bench.cavity, now))
    assert_carries(bench, bench.station, analyzer, lambda it: decimated(it, factor, averaged))


def test_finer_sampling():
    bench = shared()
    then = slower(bench.cavity, 2)
    taken = [bench.station.next_pulse() for _ in range(16)]
    calibration = calibrate(then, [decimated(pulse, 2, averaged=True) for pulse, _ in taken])
    bench.zero[1:] = np.mean([(it.forward_drift_deg, it.receiver_drift_deg) for _, it in taken], 0)
    analyzer = Analyzer(bench.cavity, carried(calibration, then, bench.cavity))
    assert_carries(bench, bench.station, analyzer)


@pytest.mark.parametrize("rf_off", [550e-6, 1200e-6])
def test_another_length_under_a_droop(rf_off):
    def drooping(pulse):
        """4 degrees a millisecond between the command and the forward wave."""
        pulse[3] *= np.exp(1j * np.radians(4e-3 * np.arange(pulse.shape[1])))
        return pulse

    bench = shared()
    taken = [bench.station.next_pulse() for _ in range(16)]
    calibration = calibrate(bench.cavity, [drooping(pulse) for pulse, _ in taken])
    bench.zero[1:] = np.mean([(it.forward_drift_deg, it.receiver_drift_deg) for _, it in taken], 0)
    timing = replace(bench.cavity.timing_s, rf_off=rf_off, beam_off=rf_off)
    now = replace(bench.cavity, timing_s=timing)
    station = SimulatedStation(now, samples=1300, hardware=IMPERFECT, noise=1e-3, seed=4)
    assert_carries(bench, station, Analyzer(now, carried(calibration, bench.cavity, now)), drooping)


def test_a_configured_delay_stays_in_samples_while_the_cable_stays_in_time():
    bench, moved = shared(), (0.0, 0.0, 2.0, 0.0)
    channels = ("pickup", "forward", "reflected", "drive")
    decode = Decoder(Inputs(packed="P", channels=channels, reflected=ChannelInput(delay_samples=2)))
    taken = [decode([pack(pulse)]) for pulse in pulses(bench, 16)]
    now = slower(bench.cavity, 2)
    analyzer = Analyzer(now, carried(calibrate(bench.cavity, taken), bench.cavity, now, moved))
    found = analyzer.analyze(decode([pack(decimated(*pulses(bench, 1), 2))]))
    assert found.misfit < 2


def test_what_does_not_carry_is_said():
    # Carried all the same, this one blames the reflected monitor.
    flawed = shared("flawed")
    with pytest.raises(CarryError, match="of a sample out of step"):
        carried(flawed.calibration, flawed.cavity, slower(flawed.cavity, 4))
    bench = shared("open loop")
    with pytest.raises(CarryError, match=r"time constant is only 0\.8\d? samples"):
        carried(bench.calibration, bench.cavity, slower(bench.cavity, 8))
    now = slower(bench.cavity, 2)
    calibration = carried(bench.calibration, bench.cavity, now)
    found = Analyzer(now, calibration).analyze(decimated(*pulses(bench, 1), 2)[:3])
    assert "forward drift is not known" in calibration.warnings[-1]
    assert np.isnan(found.forward_drift_deg)
    assert np.isfinite(found.detuning_hz)
