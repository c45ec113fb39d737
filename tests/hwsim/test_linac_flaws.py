"""Short fills, RF switches, reflecting sources, electrons and monitors, against closed forms."""

import cmath
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import newton

from llrfdiag.hwsim.electrons import FieldEmission, Multipacting
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import (
    PAPER_CAVITY,
    Hardware,
    MonitorWander,
    Operation,
    RfSwitch,
    with_fill,
)
from llrfdiag.hwsim.source import RfSource
from llrfdiag.hwsim.station import SimulatedStation
from tests.hwsim.test_station import KAPPA, RATE, quiet, turn

OFF = 950
LAGS = {"loop_delay_samples": 1, "amplifier_lag_samples": 0.5, "receiver_filter_samples": 1.0}


@pytest.mark.parametrize(("share", "fill"), [(0.032, 30), (0.068, 65)])
@pytest.mark.parametrize("kind", ["ramp", "step"])
def test_a_short_fill_has_its_shape(kind, share, fill):
    cavity = with_fill(PAPER_CAVITY, share)
    station = SimulatedStation(cavity, amplitudes=QUIET, noise=0)
    station.operate(fill=kind, beam_share=0)
    (field, _, _, drive), _ = station.next_pulse()
    assert (station.program.flattop, station.program.beam_on) == (fill, fill + 25)
    assert station.program.loop_closes == min(fill, 50)
    time = np.arange(fill)
    if kind == "ramp":
        np.testing.assert_allclose(field[:fill], time / fill, atol=1e-6)
        # x + x' / w, in the middle of each sample.
        np.testing.assert_allclose(drive[:fill], (time + 0.5 + 1 / RATE) / fill, atol=1e-3)
    else:
        np.testing.assert_allclose(drive[:fill], 1 / (1 - math.exp(-RATE * fill)), atol=1e-6)
    np.testing.assert_allclose(field[fill:OFF], 1, atol=1e-6)


@pytest.mark.parametrize("others", [{}, LAGS | {"edge_samples": 4}])
def test_a_held_command_does_not_pass_the_switch(others):
    plain, _ = quiet(others, detuning_hz=3e3).next_pulse()
    pulse, _ = quiet(others | {"rf_switch": RfSwitch(False, 30)}, detuning_hz=3e3).next_pulse()
    np.testing.assert_allclose(pulse[:3], plain[:3], atol=1e-8)
    assert pulse[3, OFF : OFF + 30] == pytest.approx(plain[3, OFF - 1])
    assert not pulse[3, OFF + 30 :].any()


def test_the_loop_winds_up_while_the_cavity_decays_freely():
    station = quiet({"rf_switch": RfSwitch(windup=True)})
    (field, forward, _, drive), _ = station.next_pulse()
    decay = np.exp(-RATE * np.arange(50))
    np.testing.assert_allclose(field[OFF:], decay, atol=1e-8)
    assert not forward[OFF:].any()
    # The loop crosses over at 0.2 rad a sample, and its zero cancels the cavity's pole.
    wound = 1 + 0.2 / RATE * (1 - decay) + 0.2 * np.cumsum(1 - decay)
    limit = station.program.drive_limit
    np.testing.assert_allclose(drive[OFF:], np.minimum(wound, limit), atol=1e-7)
    assert drive[-1] == pytest.approx(limit)


def test_a_switch_gives_no_command_without_rf():
    station = quiet({"rf_switch": RfSwitch(windup=True)})
    station.operate(rf_enabled=False)
    assert not station.next_pulse()[0].any()


@pytest.mark.parametrize(
    ("source", "others"),
    [
        (RfSource(0.3 * turn(50), None, 0.125), {}),
        (RfSource(0.2 * turn(-120), None, 1.5), LAGS),
        (RfSource(0.1, 0.5 * turn(160), 0.5), {"edge_samples": 3}),
        (RfSource(0, 0.4 * turn(100), 0.25), {"rf_switch": RfSwitch(windup=True)}),
    ],
)
def test_the_pole_of_a_cavity_behind_a_reflecting_source(source, others):
    station = quiet(others | {"source": source}, detuning_hz=5e3, forward_drift_deg=4)
    (field, forward, reflected, _), truth = station.next_pulse()

    def returned(s):
        return source.reflections[1] * cmath.exp(-s * source.round_trip_samples)

    pole = newton(
        lambda s: s / RATE + 1 - 0.2j + KAPPA * returned(s) / (1 - returned(s)), -RATE + 0j
    )
    assert cmath.log(field[991] / field[990]) == pytest.approx(pole, rel=1e-3)
    assert forward[990] / reflected[990] == pytest.approx(returned(pole), rel=1e-3)
    assert (truth.detuning_hz, truth.forward_drift_deg) == pytest.approx((5e3, 4))
    assert truth.traces.half_bandwidth_hz == pytest.approx(25e3)


def test_forward_is_the_chains_output_and_a_delayed_share_of_reflected():
    running, cut_off = 0.25 * turn(70), 0.6 * turn(40)
    station = quiet({"source": RfSource(running, cut_off, 2)}, 1, forward_drift_deg=4)
    (_, forward, reflected, drive), _ = station.next_pulse()
    share = np.where(np.arange(1000) < OFF, running, cut_off)
    earlier = np.concatenate([[0, 0], reflected[:-2]])
    np.testing.assert_allclose(forward, turn(4) * drive + share * earlier, atol=1e-12)


@pytest.mark.parametrize("level", [0.8, 1.0, 1.06])
def test_field_emission_takes_more_drive_steeply(level):
    station = quiet({"field_emission": FieldEmission(0.1, 10)})
    station.operate(setpoint_amplitude=level)
    (field, forward, reflected, _), truth = station.next_pulse()
    loss = 0.1 * level**1.5 * math.exp(10 - 10 / level)
    assert (field[900], forward[900]) == pytest.approx((level, level * (1 + loss)))
    assert forward[900] - reflected[900] == pytest.approx(KAPPA * level)
    assert truth.traces.half_bandwidth_hz[[900, -1]] == pytest.approx([25e3 * (1 + loss), 25e3])
    assert truth.loaded_q_change_percent == pytest.approx(0)


def multipacting(level):
    return 0.8 * math.sin(math.pi * (level - 0.2) / 0.4) ** 2


def test_multipacting_hastens_the_decay_through_its_band_alone():
    (field, *_), _ = quiet({"multipacting": Multipacting(0.8, (0.2, 0.6), 0)}).next_pulse()
    np.testing.assert_allclose(field[OFF : OFF + 4], np.exp(-RATE * np.arange(4)), atol=1e-8)
    # d(ln x) = -w (1 + loss) dt, so the band takes this many time constants less.
    saved, _ = quad(lambda x: (1 - 1 / (1 + multipacting(x))) / x, 0.2, 0.6)
    assert field[OFF + 30] == pytest.approx(math.exp(-30 * RATE - saved), rel=5e-3)


def test_multipacting_varies_from_pulse_to_pulse():
    station = quiet({"multipacting": Multipacting(0.2, (0.9, 1.1), 0.5)})
    peaks = np.array([station.next_pulse()[0][1, 900].real - 1 for _ in range(200)])
    assert (peaks.min(), peaks.mean(), peaks.max()) == pytest.approx((0.1, 0.2, 0.3), abs=0.01)


def test_the_monitors_wander_slowly_and_apart():
    station = quiet({"monitor_wander": MonitorWander(0.04, 0.006, 5 / 120)})
    healthy, read, true = quiet().next_pulse()[0][:, 900], [], []
    for _ in range(2000):
        pulse, t = station.next_pulse()
        gains = pulse[:, 900] / healthy
        np.testing.assert_allclose(gains[[0, 3]], 1)
        read.append([*np.angle(gains[1:3], deg=True), *20 * np.log10(abs(gains[1:3]))])
        true.append([t.forward_monitor_drift_deg, t.reflected_monitor_drift_deg])
        true[-1] += [t.forward_monitor_gain_db, t.reflected_monitor_gain_db]
    np.testing.assert_allclose(read, true, atol=1e-9)
    scaled = np.array(read) / [0.04, 0.04, 0.006, 0.006]
    for lag in (0, 5):
        covariance = scaled[lag:].T @ scaled[: 2000 - lag] / (2000 - lag)
        np.testing.assert_allclose(covariance, math.exp(-lag / 5) * np.eye(4), atol=0.2)


def test_these_flaws_leave_the_seeds_processes_beam_and_noise_alone():
    hardware = Hardware(
        rf_switch=RfSwitch(),
        source=RfSource(0.2j),
        multipacting=Multipacting(0.3),
        field_emission=FieldEmission(0.05),
        monitor_wander=MonitorWander(0.04, 0.006),
    )
    plain, flawed = SimulatedStation(seed=4), SimulatedStation(seed=4, hardware=hardware)
    for _ in range(8):
        (before, expected), (pulse, truth) = plain.next_pulse(), flawed.next_pulse()
        assert truth[:3] == expected[:3]
        assert pulse[0, 0] == before[0, 0]
        assert truth.beam_loading == pytest.approx(expected.beam_loading, rel=0.01)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_fill(PAPER_CAVITY, 5), "between 0 and 1"),
        (lambda: Operation(fill="linear"), "exponential, ramp, step"),
        (lambda: RfSwitch(overrun_samples=0), "1 sample or more"),
        (lambda: RfSource(0.2, 1j), "under 1"),
        (lambda: RfSource(0.2, None, -1), "round trip"),
        (lambda: Multipacting(0.1, (0.5, 0.2)), "low < high"),
        (lambda: Multipacting(0.1, spread=2), "spread"),
        (lambda: FieldEmission(-0.1), "0 or more"),
        (lambda: MonitorWander(0.04, correlation_s=0), "correlation time"),
    ],
)
def test_unphysical_settings_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
