"""A new droop, ripple or compression is a fault of the forward chain, and hides nothing else."""

import numpy as np
import pytest

from benchmarks.bench import rms
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.advice import describe
from tests.estimator.support import run, shared

NEW = {"droop_deg_per_ms": 6, "ripple_deg": 2, "compression_percent": 8}


@pytest.mark.parametrize("station", ["imperfect", "flawed"])
@pytest.mark.parametrize("name", NEW)
def test_it_is_sized_and_a_standing_detuning_stays_alarmed(station, name):
    bench = shared(station)
    bench.station.inject(detuning_hz=8e3)
    assert run(bench, 5).blamed == {(Location.DETUNING,)}
    bench.station.inject(**{name: NEW[name]})
    ran = run(bench, 20)
    assert not ran.refusals
    assert ran.blamed == {(Location.DETUNING, Location.FORWARD_CHAIN)}
    true = np.array([truth.forward_distortion_percent for truth in ran.truths])
    assert true.mean() > 1
    found = ran.column("forward_distortion_percent")
    if name == "compression_percent":
        # The drive rises past the calibrated power, where the healthy curve is itself uncertain.
        # The reading is then the least that the data allow.
        assert np.nanmedian(found / true) > 0.3 and np.nanmax(found / true) < 1.25
    else:
        assert found == pytest.approx(true, rel=0.25)
    detuning, _, receiver = rms(ran.errors)
    assert detuning < 250 and receiver < 0.1


def test_the_sigma_of_a_large_one_is_about_its_scatter(bench):
    bench.station.operate(beam_share=0)
    bench.station.inject(droop_deg_per_ms=6)
    ran = run(bench, 20)
    sigma = np.mean([found.sigma("forward_distortion_percent") for found in ran.found])
    assert 0.5 < ran.column("forward_distortion_percent").std() / sigma < 2


def test_a_droop_under_the_limit_is_neither_refused_nor_blamed(bench):
    bench.station.inject(detuning_hz=8e3)
    run(bench, 5)
    bench.station.inject(droop_deg_per_ms=1)
    ran = run(bench, 20)
    assert not ran.refusals and ran.blamed == {(Location.DETUNING,)}


@pytest.mark.parametrize("station", ["imperfect", "flawed", "superconducting"])
def test_a_healthy_chain_has_none(station):
    assert run(shared(station), 20).column("forward_distortion_percent").max() < 0.2


def test_the_text_names_it(bench):
    bench.station.inject(ripple_deg=2)
    said = describe([Location.FORWARD_CHAIN], run(bench, 3).found[-1], bench.limits)
    assert said.startswith("Forward chain distortion 2.") and "ripple" in said
