"""Steady pulses are counted in runs, and no client can tell."""

import random

import h5py
import pytest
from numpy.testing import assert_equal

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
    shown = [bench.get(it) for it in ("WF:DETUNING", "WF:PICKUP:AMP", "DETUNING:HISTORY")]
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
    (tmp_path / "singly").mkdir()
    singly, longest = day(Bench(tmp_path / "singly", monkeypatch, **settings), seed)
    assert longest == 1
    assert_equal(in_runs, singly)
