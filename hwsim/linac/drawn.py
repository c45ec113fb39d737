"""Linacs and cascades that nobody chose, for tests and benchmarks."""

import math
from dataclasses import replace

import numpy as np

from llrfdiag.estimator.linac.layout import Group, Layout, Shares
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.linac.cascade import FOLLOWING, Cascade, Follower
from llrfdiag.hwsim.linac.machine import TRUE_CLOCK, Clock, SimulatedLinac
from llrfdiag.hwsim.lorentz import RIGID
from llrfdiag.hwsim.settings import (
    IMPERFECT,
    PAPER_CAVITY,
    SUPERCONDUCTING_CAVITY,
    SUPERCONDUCTING_MECHANICS,
    Hardware,
    RfSwitch,
    with_pretrigger,
)
from llrfdiag.hwsim.station import SimulatedStation, cavity_names

# No group of one kind has the same stations as one of another.
_GROUP_SIZES = {Shares.REFERENCE: 6, Shares.COOLING: 12, Shares.MODULATOR: 3, Shares.RACK: 4}
# Each wanders by itself, on top of the station's faster processes.
_WANDERING = (
    "forward_drift_deg",
    "receiver_drift_deg",
    "forward_monitor_drift_deg",
    "reflected_monitor_drift_deg",
    "reference_cable_drift_deg",
    "reference_tap_drift_deg",
)
# One beam passes both kinds of cavity, so the copper ones fill later and the gates coincide.
_LATE_COPPER, _LATE_COPPER_SAMPLES = with_pretrigger(PAPER_CAVITY, 190e-6), 1190
_SUPERCONDUCTING = replace(
    SUPERCONDUCTING_CAVITY,
    timing_s=replace(SUPERCONDUCTING_CAVITY.timing_s, beam_off=_LATE_COPPER.timing_s.beam_off),
)
_FAILURES = (TripCause.ARC, TripCause.QUENCH, TripCause.DETUNING, *FOLLOWING[1:])


def regular_layout(count: int) -> Layout:
    """CAV01 and on, with neighbours in groups named `reference1`, `cooling1` and so on.

    6 share a reference line, 12 their cooling, 3 a modulator and 4 a rack.
    """
    names = tuple(cavity_names(count))
    groups = [
        Group(f"{shares}{number}", shares, names[start : start + size])
        for shares, size in _GROUP_SIZES.items()
        for number, start in enumerate(range(0, count - 1, size), 1)
    ]
    return Layout(names, tuple(groups))


def random_linac(
    layout: Layout | int = 48,
    seed: int = 0,
    *,
    repetition_hz: float = 10.0,
    superconducting_share: float = 0.0,
    hardware: Hardware = IMPERFECT,
    noise: tuple[float, float] = (1e-4, 1e-3),
    wander_deg: float = 0.05,
    clock: Clock = TRUE_CLOCK,
    reference: bool = True,
) -> SimulatedLinac:
    """A linac of that layout, or of the regular one with so many stations.

    The last `superconducting_share` of them are superconducting. Each has its own half-bandwidth,
    within 15 % of its kind's, its own beam loading and phase, and a `noise` in that range. Each of
    its phases wanders by `wander_deg` rms over an hour. Its clock's offset is drawn within that of
    `clock`, of either sign. A station's model is its `cavity`.
    """
    layout = regular_layout(layout) if isinstance(layout, int) else layout
    rng, count = np.random.default_rng(seed), len(layout.cavities)
    copper = count - round(superconducting_share * count)
    stations = {}
    for number, name in enumerate(layout.cavities):
        cavity, samples, mechanics = PAPER_CAVITY, 1000, RIGID
        if number >= copper:
            cavity, samples, mechanics = _SUPERCONDUCTING, 2000, SUPERCONDUCTING_MECHANICS
        elif copper < count:
            cavity, samples = _LATE_COPPER, _LATE_COPPER_SAMPLES
        stations[name] = SimulatedStation(
            replace(cavity, half_bandwidth_hz=cavity.half_bandwidth_hz * rng.uniform(0.85, 1.15)),
            samples=samples,
            repetition_hz=repetition_hz,
            hardware=hardware,
            mechanics=mechanics,
            noise=_log_uniform(rng, *noise),
            seed=[seed, 1, number],
            reference=reference,
        )
        loading, phase_deg = rng.uniform(0.2, 0.4), rng.uniform(-40, -15)
        stations[name].operate(beam_loading=loading, beam_phase_deg=phase_deg)
    wander = dict.fromkeys(_WANDERING, wander_deg)
    linac = SimulatedLinac(stations, layout.groups, seed=[seed, 2], wander=wander)
    for name in stations:
        linac.clocks[name] = clock._replace(offset_s=clock.offset_s * rng.uniform(-1, 1))
    return linac


def random_cascade(
    linac: SimulatedLinac, rng: np.random.Generator, most_followers: int = 8
) -> Cascade:
    """Any station fails, by any cause but lost beam, and one or more others follow.

    The failure begins under the beam, or one time in five in the second half of the fill. Delays
    are from 1 to 100 us. One arc in four cuts only the beam, and one follower in five trips in the
    next pulse, at any time from the same range. Every cut falls within that station's RF pulse.
    """
    names = [linac.layout.cavities[index] for index in rng.permutation(len(linac.stations))]
    first, *others = names[: 1 + rng.integers(1, most_followers + 1)]
    cause, cavity = _FAILURES[rng.integers(len(_FAILURES))], linac.stations[first].cavity
    interlock = Interlock(RfSwitch(windup=bool(rng.integers(2))) if rng.integers(2) else None)
    # The delays of the failure, of the beam and of a follower must all fit into the pulse.
    longest_s, latest_s = 100e-6, min(_gate_s(each.cavity)[1] for each in linac.stations.values())
    latest_s -= 3 * longest_s

    def delay_s() -> float:
        return _log_uniform(rng, 1e-6, longest_s)

    def time_s(cavity: Cavity) -> float:
        timing = cavity.timing_s
        fill = (timing.rf_on + timing.flattop) / 2, timing.flattop
        return rng.uniform(*(fill if rng.random() < 1 / 5 else (_gate_s(cavity)[0], latest_s)))

    rides_out = cause is TripCause.ARC and rng.random() < 1 / 4
    failure = Failure(cause, time_s(cavity), delay_s(), None if rides_out else interlock)
    beam_delay_s, followers = delay_s(), []
    for name in others:
        later, by = int(rng.random() < 1 / 5), FOLLOWING[rng.integers(len(FOLLOWING))]
        cavity = linac.stations[name].cavity
        from_s = failure.cut_s + beam_delay_s * (by is TripCause.BEAM_LOST)
        cut_s = time_s(cavity) if later else from_s + delay_s()
        if by is TripCause.BEAM_LOST:
            # Nothing is missed before the beam is due.
            cut_s = max(cut_s, _gate_s(cavity)[0] + delay_s())
        followers.append(Follower(name, by, cut_s - from_s, later))
    return Cascade(first, failure, tuple(followers), beam_delay_s)


def _gate_s(cavity: Cavity) -> tuple[float, float]:
    timing = cavity.timing_s
    return timing.beam_on or timing.flattop, timing.beam_off or timing.rf_off


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low if low == high else math.exp(rng.uniform(math.log(low), math.log(high)))
