"""The stages in one compiled call, against the same stages in the interpreter."""

import numpy as np
import pytest

from llrfdiag.estimator import analyzer
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import PICKUP, REFLECTED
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
