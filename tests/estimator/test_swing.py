"""The swing of the detuning over the flattop, and a line through the whole estimator."""

import dataclasses

import numpy as np
import pytest

from benchmarks import microphonics
from benchmarks.bench import rms
from llrfdiag.estimator.stages.swing import is_superconducting
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.lorentz import RIGID
from llrfdiag.hwsim.settings import FLAWED, PAPER_CAVITY
from tests.estimator.support import shared
from tests.estimator.test_measured import BEDROCK, FLASH, station  # noqa: F401


@pytest.mark.parametrize(
    ("settings", "bar_hz"),
    [
        ({"operation": {"flavours": microphonics.FLAVOURS}}, 1.5),
        ({"operation": {"flavours": microphonics.FLAVOURS}, "mechanics": RIGID}, 0.6),
        pytest.param({"hardware": FLAWED}, 3, marks=pytest.mark.slow),
    ],
)
def test_neither_noise_nor_beam_inflates_the_swing(settings, bar_hz):
    _, errors, sigmas = microphonics.swing_errors(40, 0, **settings)
    assert rms(errors) < bar_hz
    assert 0.3 < rms(errors / sigmas) < 1.5


def test_a_beam_across_the_field_is_no_swing():
    bench = shared("superconducting")
    bench.station.operate(beam_share=1, flavours=((BunchTrain(0.3, -90),),))
    diagnosis, truth = bench.next()
    assert diagnosis.detuning_swing_hz == pytest.approx(truth.detuning_swing_hz, abs=3)


def test_a_change_of_the_loaded_q_is_no_swing():
    bench = shared("superconducting")
    bench.station.operate(beam_share=1)
    bench.station.arc()
    after_arc = bench.next()
    bench.station.inject(loaded_q_change_percent=-30)
    for diagnosis, truth in (after_arc, bench.next()):
        assert diagnosis.detuning_swing_hz == pytest.approx(truth.detuning_swing_hz, abs=2)


def test_a_pulse_that_ends_early_has_the_swing_of_what_there_was():
    bench = shared("superconducting")
    bench.station.operate(beam_share=0, flattop_share=0.5)
    diagnosis, truth = bench.next()
    assert diagnosis.detuning_swing_hz == pytest.approx(truth.detuning_swing_hz, rel=0.05)
    bench.station.operate(flattop_share=0.15)
    assert "too short" in bench.next()[0].why_unknown("detuning_swing_hz")


def test_a_copper_cavity_has_no_swing(bench):
    diagnosis, _ = bench.next()
    assert np.isnan(diagnosis.detuning_swing_hz)
    assert "not superconducting" in diagnosis.why_unknown("detuning_swing_hz")


@pytest.mark.parametrize(
    ("half_bandwidth_hz", "beta", "expected"),
    [(4e3, 1.5, False), (4e3, 1e3, True), (220, 5, True), (50e3, 20, False)],
)
def test_which_cavities_count_as_superconducting(half_bandwidth_hz, beta, expected):
    changes = {"half_bandwidth_hz": half_bandwidth_hz, "coupling_beta": beta}
    assert is_superconducting(dataclasses.replace(PAPER_CAVITY, **changes)) == expected


# From each file's reference values at the flattop's start and end; for FLASH, extended to them.
@pytest.mark.parametrize(
    ("name", "swing_hz", "spread_hz"),
    [(FLASH, 70, 25), ("flash-cavity-2.npz", 139, 25), (BEDROCK, 28.7, 1)],
)
def test_measured_pulses(station, name, swing_hz, spread_hz):  # noqa: F811
    pulse, analyzer, _ = station(name)
    assert analyzer.analyze(pulse).detuning_swing_hz == pytest.approx(swing_hz, abs=spread_hz)


@pytest.mark.parametrize(
    "name",
    [
        name if rate_hz == 10 else pytest.param(name, marks=pytest.mark.slow)
        for name, (_, rate_hz, _) in microphonics.STATIONS.items()
    ],
)
def test_a_line_of_30_hz_is_found_with_pulses_missing(name):
    settings, rate_hz, pulses = microphonics.STATIONS[name]
    spectrum, _ = microphonics.shaken(settings, rate_hz, pulses, seed=0)
    frequency_error, rms_error, *_ = microphonics.line_errors(spectrum, rate_hz)
    assert abs(frequency_error) < 0.2
    assert abs(rms_error) < 3
