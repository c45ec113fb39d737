"""The stages in one compiled call, against the same stages in the interpreter."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from llrfdiag.estimator import analyzer
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import PICKUP, REFLECTED
from llrfdiag.estimator.observer.equations import AT_REST, step
from llrfdiag.estimator.observer.gains import shipped_gains
from llrfdiag.estimator.observer.shipped import observe, observer_settings
from tests.estimator.support import pulses, shared

STATIONS = ["imperfect", "flawed", "beamless", "open loop", "reference", "superconducting"]
FAULTS = [
    {},
    {"forward_drift_deg": 4, "receiver_gain_db": 0.5},
    {"reflected_monitor_drift_deg": 3},
    {"oscillator_drift_deg": 3},
    {"loaded_q_change_percent": 20},
]


def with_faults(bench):
    some = []
    for fault in FAULTS:
        bench.station.inject(**fault)
        some += pulses(bench, 6)
        bench.station.clear()
    return [pulse[: bench.channels] for pulse in some]


def with_rare_pulses(bench):
    some = with_faults(bench)
    some[3][PICKUP] = 0
    some[8][REFLECTED] = some[7][REFLECTED]
    some[14][:, -20:] = 0
    bench.station.arc()
    some[20] = pulses(bench, 1)[0][: bench.channels]
    return some


def assert_alike(one, other):
    numbers = {"values": None, "sigmas": None, "decay_jump": None, "other_forward_drift_deg": None}
    assert one._replace(traces=None, **numbers) == other._replace(traces=None, **numbers)
    for name in numbers:
        ours, theirs = (np.array(getattr(it, name), float) for it in (one, other))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", STATIONS)
def test_both_ways_agree_also_after_a_pulse_that_was_deferred(name):
    bench = shared(name)
    interpreter = Analyzer(bench.cavity, bench.calibration, compiled=False)
    for pulse in with_rare_pulses(bench):
        assert_alike(bench.analyzer.analyze(pulse), interpreter.analyze(pulse))
    # Another type of any attribute would stop a running IOC for the compiler.
    assert len(analyzer._analyze.signatures) == 1


@pytest.mark.parametrize("name", STATIONS)
def test_neither_a_healthy_pulse_nor_a_drift_is_deferred(name, monkeypatch):
    bench = shared(name)
    first, *others = with_faults(bench)
    # The first lays out the tables for its length.
    bench.analyzer.analyze(first)
    monkeypatch.setattr(bench.analyzer, "_interpret", lambda *_: pytest.fail("it was deferred"))
    assert all(bench.analyzer.analyze(pulse).status.name == "OK" for pulse in others)


@pytest.mark.parametrize("name", ["flawed", "reference", "superconducting"])
def test_traces_change_no_number_of_this_pulse_or_a_later_one(name):
    bench = shared(name)
    traced, some = Analyzer(bench.cavity, bench.calibration), with_rare_pulses(bench)
    for index, pulse in enumerate(some):
        plain, found = bench.analyzer.analyze(pulse), traced.analyze(pulse, traces=index % 2)
        np.testing.assert_array_equal(plain.values + plain.sigmas, found.values + found.sigmas)
        if index % 5 == 0:
            assert_alike(traced.again(pulse), plain)
            traced.again(some[0])


@pytest.mark.parametrize("samples", [3, 257, 700])
@pytest.mark.parametrize(("bandwidth", "turn_rad"), [(0.05, 0.01), (0.05, 2.0), (0.002, 0.01)])
@pytest.mark.parametrize("gap", [False, True])
def test_the_observer_that_is_arranged_for_speed_takes_the_same_steps(
    samples, turn_rad, bandwidth, gap
):
    """With a changed coupling and loss, both kinds of beam, and a field that comes and goes."""
    rng, gains = np.random.default_rng(samples), shipped_gains(bandwidth, 1.0, samples)
    noise = rng.normal(0, 0.01, (3, 2 * samples)).view(complex)
    field = np.sin(np.arange(samples) / 90) ** 2 * np.exp(0.002j * np.arange(samples))
    field[250 : 250 + 280 * gap] = 0
    pickup, port, forward = field * np.c_[[np.exp(1j * turn_rad), 1, 1.3]] + noise
    traces, states = np.empty((3, samples)), np.zeros((2, samples), complex)
    given, beam = observer_settings(gains, 0.4, 100), 1 + 0.3j
    upcoming = np.ones(len(CHANNELS), np.int64)
    observe(given, pickup, port, forward, 1.1, 0.2, 0.05j, 300, beam, 500, traces, states, upcoming)
    state = AT_REST._replace(field=pickup[0])
    for k in range(samples - 1):
        drive = 1.1 * (0.6 * forward[k] + 0.4 * forward[k + 1]) - 0.1 * (pickup[k] + pickup[k + 1])
        waves = drive, 0.05j * (100 <= k < 300), pickup[k + 1], port[k + 1]
        state = step(gains, state, 0j, *waves, beam * (k < 500))
        assert states[:, k + 1] == pytest.approx([state.field, state.disturbance], abs=1e-9)
        seen = min(abs(pickup[k + 1]), abs(port[k + 1])) ** 2 > gains.floor
        expected = [state.detuning, state.receiver] if seen else [np.nan] * 2
        assert traces[::2, k + 1] == pytest.approx(expected, abs=1e-9, nan_ok=True)


REPLAY = """
import pickle, sys
from llrfdiag.estimator.analyzer import Analyzer, warm_up
cavity, calibration, pulses = pickle.load(open(sys.argv[1], "rb"))
if sys.argv[2] == "ioc":
    warm_up()
print([it.values for it in map(Analyzer(cavity, calibration).analyze, pulses)])
"""


def test_no_digit_depends_on_which_code_a_process_has_loaded_first(tmp_path):
    bench, path = shared(), tmp_path / "pulses"
    path.write_bytes(pickle.dumps((bench.cavity, bench.calibration, pulses(bench, 20))))
    live, offline = (
        subprocess.check_output([sys.executable, "-c", REPLAY, path, way]) for way in ("ioc", "")
    )
    assert live == offline != b""
