"""Steady pulses are counted in runs, and no client can tell."""

import math
import random

import h5py
import pytest
from numpy.testing import assert_allclose, assert_equal

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.linac.evidence import Occasion, Why
from llrfdiag.estimator.linac.evidence_log import EvidenceLog
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.inputs.events import Cause, PulseLoss
from tests.scenarios.bench import Bench
from tests.scenarios.scripts import FOLLOWING, IDENTITY, dead_pickup


def dead_reference(pulse):
    pulse[-1] = 0


def cut(bench):
    bench.plant.trip(600e-6)
    bench.play(15)
    bench.plant.reset()


SHOWN = ("WF:DETUNING", "WF:PICKUP:AMP", "DETUNING:HISTORY", "FAULT:PULSE:PICKUP:AMP")
ACTS = (
    lambda bench: bench.plant.inject(forward_drift_deg=2),
    lambda bench: bench.plant.inject(receiver_drift_deg=1.0),
    lambda bench: bench.plant.inject(loaded_q_change_percent=-25),
    lambda bench: bench.plant.clear(),
    lambda bench: bench.plant.clear(),
    lambda bench: bench.plant.arc(-40),
    lambda bench: bench.plant.operate(beam_share=0),
    lambda bench: bench.plant.operate(beam_share=0.5),
    lambda bench: bench.play(2, dead_pickup),
    lambda bench: bench.play(25, dead_reference),
    lambda bench: bench.feed.items.append(PulseLoss(Cause.GAP, "it never came", missed=1)),
    lambda bench: bench.put("CAPTURE"),
    lambda bench: bench.put("FAULT:RESET"),
    lambda bench: bench.put("DETUNING.HIGH", 900),
    # This leaves the value undecided.
    lambda bench: (bench.put("FWD_DRIFT.HIGH", 1e-3), bench.put("FWD_DRIFT.LOW", -1e-3)),
    lambda bench: bench.wait(2),
    cut,
)


def day(bench, seed):
    """All that it has posted, logged, captured and told the linac; and its longest run."""
    rng, evidence, runs = random.Random(seed), EvidenceLog(), []

    def tell(run):
        runs.append(len(run.items))
        evidence.add(run.times_ns, [0.0] * len(run.items), run.judged)

    bench.station.path.on_pulses = tell
    bench.timing.items.append({"FILL": 325.0})
    bench.play(30)
    for act in rng.sample(ACTS, len(ACTS)):
        act(bench)
        bench.play(rng.randrange(10, 50))
    bench.wait(0.1)
    shown = [bench.get(it) for it in SHOWN]
    bench.stop()
    captures = []
    for path in sorted((bench.folder / "captures").iterdir()):
        with h5py.File(path) as file:
            captures.append((dict(file.attrs), file["time_ns"][:]))
    posts = {}
    for _, suffix, *post in bench.posts:
        posts.setdefault(suffix, []).append(str(post).replace(str(bench.folder), ""))
    told = evidence.evidence(bench.station.config.cavity, Occasion(Why.TRIP, bench.stamps[-99], ""))
    return (posts, str(bench.events()), shown, captures, str(told)), max(runs)


@pytest.mark.parametrize(("seed", "defaults"), [(1, {}), (2, {}), (3, FOLLOWING)])
def test_runs_give_what_single_steps_do(make, tmp_path, monkeypatch, seed, defaults):
    settings = {"rate_hz": 120, "reference": True, **IDENTITY, **defaults}
    in_runs, longest = day(make(**settings), seed)
    assert longest >= 12

    monkeypatch.setattr(Supervisor, "is_steady", lambda *_: False)
    monkeypatch.setattr(Supervisor, "steady_range", lambda _: None)
    (tmp_path / "singly").mkdir()
    singly, longest = day(Bench(tmp_path / "singly", monkeypatch, **settings), seed)
    assert longest == 1
    assert_equal(in_runs, singly)


@pytest.mark.parametrize("defaults", [{}, FOLLOWING], ids=["fixed", "following"])
@pytest.mark.parametrize("reference", [False, True])
def test_healthy_pulses_need_no_diagnosis_of_their_own(make, monkeypatch, defaults, reference):
    bench, made = make(rate_hz=120, reference=reference, **defaults), []
    bench.timing.items.append({"FILL": 325.0})
    bench.play(360)
    diagnosis = Analyzer.diagnosis
    monkeypatch.setattr(Analyzer, "diagnosis", lambda *it: made.append(it) or diagnosis(*it))
    bench.play(120)
    assert bench.get("STATE") == "Running" and 0 < len(made) <= 10


def test_an_error_in_a_run_costs_no_pulse_and_no_alarm(make):
    def fail_once(_):
        bench.station.path.on_pulses = lambda _: None
        raise RuntimeError("a bug")

    bench = make(rate_hz=120, **IDENTITY)
    bench.play(32)
    bench.station.path.on_pulses = fail_once
    bench.plant.arc()
    bench.play(20)
    bench.wait(0.1)
    assert [bench.get(it) for it in ("PULSES", "REJECTED", "ARCS")] == [52, 0, 1]


def test_a_trip_that_is_refused_shows_its_own_pulse(make):
    def spoil(pulse):
        pulse[2, 500] = math.nan

    bench = make(rate_hz=120, **IDENTITY)
    bench.play(60)
    bench.plant.trip(600e-6)
    bench.play(1, spoil)
    bench.play(15)
    assert bench.get("TRIPS") == 1 and bench.get("REJECTED") == 1
    assert_allclose(bench.get("FAULT:PULSE:PICKUP:AMP"), abs(bench.pulses[60][0]), 1e-6)
