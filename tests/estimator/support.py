"""Stations that several tests share, and what to read from a run of their pulses."""

import copy
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from benchmarks.bench import HEADLINES, SUPERCONDUCTING, Bench, rms
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import PICKUP, Timing
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.supervision.limits import faults
from llrfdiag.hwsim.settings import (
    FLAWED,
    IMPERFECT,
    PAPER_CAVITY,
)

UNGATED = dataclasses.replace(PAPER_CAVITY, timing_s=Timing(0, 325e-6, 950e-6))
_STATIONS = {
    "imperfect": {},
    "quiet": {"noise": 1e-4},
    "flawed": {"hardware": FLAWED},
    "beamless": {"operation": {"beam_share": 0}},
    "open loop": {"channels": 3},
    "reference": {"channels": 5},
    "superconducting": SUPERCONDUCTING | {"noise": 3e-4, "pulses": 32},
}


def build(**settings):
    """The imperfect plant but for these arguments of `Bench`, self-calibrated."""
    return Bench(**{"hardware": IMPERFECT, "noise": 1e-3, "seed": 3} | settings)


@functools.cache
def _built(name):
    return build(**_STATIONS[name])


def shared(name="imperfect"):
    """A copy of a station that is calibrated only once, with a new analyzer."""
    bench = copy.copy(_built(name))
    bench.station = copy.deepcopy(bench.station)
    bench.analyzer = Analyzer(bench.cavity, bench.calibration)
    return bench


def pulses(bench, count=8):
    return [bench.station.next_pulse()[0] for _ in range(count)]


class Run(NamedTuple):
    """Consecutive pulses. Errors and sigmas are [pulses, headlines]."""

    found: tuple
    truths: tuple
    errors: np.ndarray
    sigmas: np.ndarray
    # The different lists of faults, and the different reasons for a refusal.
    blamed: set
    refusals: set

    def column(self, name):
        return np.array([getattr(diagnosis, name) for diagnosis in self.found])

    @property
    def inside(self):
        """For each headline, the share of errors within three sigmas."""
        return np.mean(np.abs(self.errors) <= 3 * self.sigmas, axis=0)


def run(bench, count):
    found, truths = zip(*(bench.next() for _ in range(count)), strict=True)

    def table(sources, names):
        return np.array([[getattr(source, name) for name in names] for source in sources])

    return Run(
        found,
        truths,
        table(found, HEADLINES) - table(truths, HEADLINES) + bench.zero,
        table(found, [QUANTITIES[name].sigma_key for name in HEADLINES]),
        {tuple(faults(diagnosis, bench.limits)) for diagnosis in found},
        {diagnosis.reason for diagnosis in found} - {""},
    )


def assert_right(bench, share=0.005, deg=0.1, count=20):
    """Healthy and then detuned: nothing refused or blamed, small errors and sigmas that cover them.

    `share` is the bar on the rms error of detuning, in half-bandwidths.
    """
    hz, errors, inside = bench.cavity.half_bandwidth_hz, [], []
    for detuning_hz, blamed in [(0, ()), (0.3 * hz, ("detuning",))]:
        bench.station.inject(detuning_hz=detuning_hz)
        ran = run(bench, count // 2)
        assert not ran.refusals, ran.refusals
        assert ran.blamed == {blamed}, ran.blamed
        errors += list(ran.errors)
        inside.append(ran.inside)
    assert (rms(errors) < (share * hz, deg, deg)).all(), rms(errors)
    assert (np.mean(inside, axis=0) >= 0.9).all(), (np.mean(inside, axis=0), rms(errors))


def missing_by(share, some):
    """These pulses, with a slow wave of this share of its rms in the pickup alone."""
    for pulse in some:
        pulse[PICKUP] *= 1 + share * np.sqrt(2) * 1j * np.sin(np.arange(pulse.shape[1]) / 40)
    return some


def steady_record(bench, level):
    """Nothing but this share of the flattop's levels and noise, from end to end."""
    bench.station.operate(beam_share=0)
    (pulse,) = pulses(bench, 1)
    noise = np.random.default_rng(0).normal(0, 1e-3, (4, 2 * pulse.shape[1])).view(complex)
    return level * pulse[:, 600:900].mean(axis=1, keepdims=True) + noise


def miscalibrated(name, factor):
    """A shared station whose calibration has the forward wave's scale wrong by this factor."""
    bench = shared(name)
    good = bench.calibration
    wrong = dataclasses.replace(
        good,
        forward_mix=tuple(factor * weight for weight in good.forward_mix),
        amplifier=dataclasses.replace(good.amplifier, gain=factor * good.amplifier.gain),
    )
    bench.analyzer = Analyzer(bench.cavity, wrong)
    return bench


def with_flaws(cavity=PAPER_CAVITY, operation=None, **flaws):
    """The imperfect plant with these flaws too."""
    hardware = dataclasses.replace(IMPERFECT, **flaws)
    return build(cavity=cavity, hardware=hardware, operation=operation, noise=3e-4, pulses=24)
