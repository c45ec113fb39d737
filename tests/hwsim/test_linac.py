"""The simulated linac: shared causes, the beam along it, and cascades."""

import math

import numpy as np
import pytest

from llrfdiag.estimator.linac.layout import Group, Shares
from llrfdiag.estimator.model import FORWARD
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.interlock import Failure
from llrfdiag.hwsim.linac import (
    Cascade,
    Clock,
    Follower,
    SimulatedLinac,
    random_cascade,
    random_linac,
)
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation

NAMES = "ABCDEF"


def quiet(*groups):
    stations = {name: SimulatedStation(amplitudes=QUIET, noise=0.0) for name in NAMES}
    linac = SimulatedLinac(stations, groups)
    linac.beam_share = 1.0
    return linac


def along(linac, key):
    return [getattr(each.truth, key) for each in linac.next_pulse().values()]


def test_a_seed_gives_the_same_pulses_and_clocks_keep_their_errors():
    def pulses(seed):
        linac = random_linac(4, seed, superconducting_share=0.5, clock=Clock(1e-3, 1e-6))
        return linac, [(linac.time_ns, linac.next_pulse()) for _ in range(12)]

    (linac, once), (_, again), (_, other) = pulses(1), pulses(1), pulses(2)
    for name, clock in linac.clocks.items():
        np.testing.assert_array_equal(once[-1][1][name].pulse, again[-1][1][name].pulse)
        assert (once[-1][1][name].pulse != other[-1][1][name].pulse).any()
        errors_s = [(each[name].time_ns - true_ns) / 1e9 - clock.offset_s for true_ns, each in once]
        assert 0.4e-6 < np.std(errors_s) < max(map(abs, errors_s)) < 4e-6
    beams = {tuple(it.truth.beam_loading > 0 for it in each.values()) for _, each in once}
    assert beams == {(True,) * 4, (False,) * 4}
    gates = {(it.program.beam_on, it.program.beam_off) for it in linac.stations.values()}
    assert len(gates) == 1


@pytest.mark.parametrize(
    ("shares", "key", "limit"),
    [
        (Shares.REFERENCE, "reference_drift_deg", 1),
        (Shares.COOLING, "detuning_hz", 2500),
        (Shares.MODULATOR, "forward_drift_deg", 1),
        (Shares.RACK, "receiver_drift_deg", 1),
    ],
)
def test_a_shared_cause_moves_its_group_alone(shares, key, limit):
    linac = quiet(Group("east", shares, ("B", "C", "E")))
    linac.shift("east", 0.5, ramp_s=2 / 120)
    for size in (0, 0.25, 0.5, 0.5):
        assert along(linac, key) == pytest.approx(size * limit * np.array([0, 1, 1, 0, 1, 0]))
    linac.clear()
    assert not any(along(linac, key))
    with pytest.raises(ValueError, match="no group west; there are: east"):
        linac.shift("west", 1)


def test_a_step_of_the_beams_phase_shows_from_its_station_on():
    linac = quiet()
    linac.turn_beam("C", 2)
    assert along(linac, "beam_phase_deg") == pytest.approx([-30, -30, *[-28] * 4], abs=0.02)


def test_a_wrong_field_makes_a_slow_beam_oscillate():
    linac = quiet()
    linac.phase_advance_deg = 60
    linac.stations["B"].inject(receiver_drift_deg=2)
    assert along(linac, "beam_phase_drift_deg") == pytest.approx([0, 2, -2, -2, 0, 2], abs=0.03)


def test_interleaved_beams_are_no_drift():
    linac = quiet()
    linac.interleave([0, 15])
    for phase_deg in (-15, -30, -15):
        for each in linac.next_pulse().values():
            assert each.truth.beam_phase_deg == pytest.approx(phase_deg, abs=0.02)
            assert each.truth.beam_phase_drift_deg == pytest.approx(0, abs=0.02)


def test_a_cascade_trips_each_in_turn_and_recovers():
    linac = quiet()
    followers = (
        Follower("A", TripCause.BEAM_LOST, 30e-6),
        Follower("E", TripCause.FORWARD, 5e-6),
        Follower("F", TripCause.COMMAND, -100e-6, pulses_later=1),
    )
    linac.cascade(Cascade("C", Failure(TripCause.ARC, 600e-6), followers, off_pulses=1))
    trips = [trip and (trip.cause, round(1e6 * trip.began_s)) for trip in along(linac, "trip")]
    assert trips == [("beam_lost", 630), None, ("arc", 600), None, ("forward", 625), None]
    nan = math.nan
    for ends_us in ([nan, 950, nan, 950, nan, 520], [nan, 950, nan, 950, nan, nan]):
        truths = [each.truth for each in linac.next_pulse().values()]
        assert [1e6 * it.rf_end_s for it in truths] == pytest.approx(ends_us, nan_ok=True)
        assert linac.tripped
        assert not any(it.beam_loading for it in truths)
    assert all(along(linac, "beam_loading"))
    assert not linac.tripped


def test_an_arc_may_cut_only_the_beam():
    linac = quiet()
    linac.cascade(Cascade("C", Failure(TripCause.ARC, 600e-6, interlock=None)))
    for each in linac.next_pulse().values():
        assert (each.truth.trip, each.truth.beam_lost_s) == (None, pytest.approx(630e-6))
    assert not any(along(linac, "beam_loading"))
    linac.reset()
    assert all(along(linac, "beam_loading"))


def test_in_a_random_cascade_the_first_is_first_and_the_waveforms_end_as_the_truth_says():
    linac = random_linac(6, 3, superconducting_share=0.5)
    rng = np.random.default_rng(0)
    for _ in range(40):
        linac.cascade(cascade := random_cascade(linac, rng))
        trips = {}
        for number in range(2):
            for name, (_, pulse, truth) in linac.next_pulse().items():
                if truth.trip:
                    trips[name] = number, truth.trip.began_s
                    end = math.floor(truth.rf_end_s * 1e6)
                    assert abs(pulse[FORWARD, end + 12]) < 0.3 * abs(pulse[FORWARD, end - 1])
        assert trips.pop(cascade.first, None) == (
            cascade.failure.interlock and (0, pytest.approx(cascade.failure.at_s))
        )
        assert trips.keys() == {each.station for each in cascade.followers}
        assert min(trips.values()) > (0, cascade.failure.at_s)
