"""The simulated station against physics worked out here, with no use of the estimator."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.hwsim.processes import HEALTHY, QUIET, Processes
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY, Hardware
from llrfdiag.hwsim.station import SimulatedStation

KAPPA = PAPER_CAVITY.kappa
RATE = 2 * math.pi * 25e3 * 1e-6


def turn(degrees, gain_db=0.0):
    return cmath.rect(10 ** (gain_db / 20), math.radians(degrees))


def quiet(hardware=None, beam_share=0, **faults):
    station = SimulatedStation(hardware=Hardware(**hardware or {}), amplitudes=QUIET, noise=0)
    station.operate(beam_share=beam_share)
    station.inject(**faults)
    return station


def decay_rate(pickup):
    return -np.log(abs(pickup[980] / pickup[960])) / 20


def test_agrees_with_a_general_integrator():
    hardware = {"amplifier_lag_samples": 0.5, "receiver_filter_samples": 1, "loop_delay_samples": 1}
    station = quiet(hardware, 1, detuning_hz=5e3, forward_drift_deg=4, receiver_drift_deg=-3)
    (pickup, forward, reflected, drive), truth = station.next_pulse()

    def slope(_, state, command, beam):
        x, f, seen_x, seen_f = state
        dx = RATE * ((-1 + 0.2j) * x + f - beam)
        return [dx, (turn(4) * command - f) / 0.5, x - seen_x, f - seen_f]

    states = [np.zeros(4, complex)]
    for k in range(999):
        inputs = drive[k - 1] if k else 0, 0.25 * turn(-30) * (350 <= k < 950)
        states.append(solve_ivp(slope, (0, 1), states[-1], args=inputs, rtol=1e-7).y[:, -1])
    x, _, seen_x, seen_f = np.array(states).T
    assert abs(truth.traces.field - x).max() < 5e-4
    assert abs(pickup - turn(-3) * seen_x).max() < 5e-4
    assert abs(forward - seen_f).max() < 2e-3
    assert abs(reflected - (seen_f - KAPPA * seen_x)).max() < 2e-3


def test_each_drift_moves_its_own_channels():
    station = quiet(
        {"reflected_into_forward": 0.03j, "forward_into_reflected": -0.04},
        forward_drift_deg=2,
        forward_gain_db=0.3,
        receiver_drift_deg=-5,
        receiver_gain_db=-0.4,
        forward_monitor_drift_deg=7,
        forward_monitor_gain_db=1,
        reflected_monitor_drift_deg=-11,
        reflected_monitor_gain_db=-2,
    )
    (pickup, forward, reflected, drive), truth = station.next_pulse()
    wave = turn(2, 0.3) * drive
    back = wave - KAPPA * truth.traces.field
    np.testing.assert_allclose(pickup, turn(-5, -0.4) * truth.traces.field, atol=1e-12)
    np.testing.assert_allclose(forward, turn(7, 1) * (wave + 0.03j * back), atol=1e-12)
    np.testing.assert_allclose(reflected, turn(-11, -2) * (back - 0.04 * wave), atol=1e-12)


def test_feedback_holds_the_pickup_after_an_open_loop_stretch():
    healthy, _ = quiet().next_pulse()
    pulse, truth = quiet(beam_share=1, receiver_drift_deg=5, detuning_hz=4e3).next_pulse()
    assert np.array_equal(pulse[3, :50], healthy[3, :50])
    assert pulse[3, 50] != healthy[3, 50]
    assert abs(pulse[0, 500:950] - 1).max() < 1e-6
    assert truth.traces.field[900] == pytest.approx(turn(-5))
    assert truth.beam_phase_deg == pytest.approx(-25, abs=0.1)


@pytest.mark.parametrize(
    ("half_bandwidth_hz", "period_s", "edges", "samples"),
    [(16, 178.5e-6, (3, 100, 243), 400), (220, 1e-6, (0, 501, 1301), 1859),
     (350e3, 4e-9, (676, 800, 911), 2048)],
)  # fmt: skip
def test_other_cavities_are_regulated(half_bandwidth_hz, period_s, edges, samples):
    cavity = Cavity(half_bandwidth_hz, 2, period_s, Timing(*(k * period_s for k in edges)))
    station = SimulatedStation(cavity, samples=samples, repetition_hz=1, hardware=IMPERFECT)
    station.inject(detuning_hz=0.2 * half_bandwidth_hz)
    pulse, truth = station.next_pulse()
    assert pulse.shape == (4, samples)
    assert abs(truth.traces.field[edges[2] - 20 : edges[2]] - 1).max() < 0.005


def test_compression_gains_and_rounding():
    pulse, _ = quiet({"compression": 0.02, "am_to_pm_deg": 0.5}).next_pulse()
    gain = pulse[1, :950] / pulse[3, :950]
    assert gain[0] == pytest.approx(1, abs=1e-3)
    assert gain[900] == pytest.approx(0.98 * turn(0.5), abs=1e-3)

    plain, _ = quiet().next_pulse()
    scaled, _ = quiet({"gains": IMPERFECT.gains}).next_pulse()
    np.testing.assert_allclose(scaled, plain * np.array(IMPERFECT.gains)[:, None])

    counts = quiet({"adc_step": 2.0**-12}).next_pulse()[0][:3].view(float) * 2**12
    assert np.array_equal(counts, counts.round())
    assert counts.max() > 4000


def test_wall_loss_keeps_the_port_equation_and_a_coupler_change_does_not():
    (pickup, forward, reflected, _), truth = quiet(loaded_q_change_percent=-20).next_pulse()
    assert decay_rate(pickup) == pytest.approx(RATE / 0.8)
    assert truth.loaded_q_change_percent == pytest.approx(-20)
    np.testing.assert_allclose(forward - reflected, KAPPA * pickup, atol=1e-12)

    (pickup, forward, reflected, _), truth = quiet(coupler_q_change_percent=100).next_pulse()
    assert decay_rate(pickup) == pytest.approx(RATE * (1 + 1.3 / 2) / 2.3)
    assert truth.half_bandwidth_hz == pytest.approx(25e3 * (1 + 1.3 / 2) / 2.3)
    np.testing.assert_allclose(forward - reflected, KAPPA * pickup / math.sqrt(2), atol=1e-12)


@pytest.mark.parametrize("percent", [-95, -99.5, -99.99])
def test_a_deep_arc_leaves_the_field_that_its_loss_allows(percent):
    station = SimulatedStation(amplitudes=QUIET, noise=0)
    station.operate(beam_share=0)
    before = station.next_pulse()[0][:2, 900]
    station.arc(percent)
    pickup, forward = station.next_pulse()[0][:2, 900] / before
    assert abs(pickup / forward) == pytest.approx(1 + percent / 100, rel=0.01)
    station.operate(beam_share=1)
    station.arc(percent)
    pulse, truth = station.next_pulse()
    assert np.isfinite(pulse).all() and truth.beam_loading > 0


def test_an_arc_starts_mid_pulse_and_lasts_one_pulse():
    station = quiet()
    before, _ = station.next_pulse()
    station.arc(-50, flattop_share=0.4)
    during, truth = station.next_pulse()
    assert np.array_equal(during[:, :576], before[:, :576])
    assert during[0, 576] != before[0, 576]
    assert decay_rate(during[0]) == pytest.approx(2 * RATE)
    assert truth.loaded_q_change_percent == pytest.approx(-50)
    assert np.array_equal(station.next_pulse()[0], before)


@pytest.mark.parametrize("power", [1, 2])
def test_a_quench_grows_from_its_onset(power):
    station = quiet()
    station.quench(-50, flattop_share=0.4, growth_s=200e-6, growth_power=power)
    (pickup, forward, *_), truth = station.next_pulse()
    assert truth.loss_onset_s == pytest.approx(575e-6)
    # The cavity's equation, solved for the loss between each two samples.
    field = (pickup[1:] + pickup[:-1])[500:900] / 2
    loss = ((forward[500:900] - np.diff(pickup)[500:900] / RATE) / field).real
    grown = np.clip((np.arange(500.5, 900) - 575) / 200, 0, 1) ** power
    np.testing.assert_allclose(loss, 1 + grown, atol=0.002)
    assert math.isnan(station.next_pulse()[1].loss_onset_s)


def test_the_oscillator_turns_what_is_measured_and_the_cable_turns_the_reference_alone():
    def pulse(**faults):
        station = quiet(**faults)
        station.reference = True
        return station.next_pulse()[0]

    healthy, cable = pulse(), pulse(reference_cable_drift_deg=5)
    np.testing.assert_allclose(cable, healthy * np.c_[[1, 1, 1, 1, turn(5)]])
    oscillator = pulse(oscillator_drift_deg=5)
    # Before feedback acts, and once it has turned the real field the other way.
    np.testing.assert_allclose(oscillator[:, 20] / healthy[:, 20], turn(5) ** np.r_[1, 1, 1, 0, 1])
    late = oscillator[:, 900] / healthy[:, 900]
    np.testing.assert_allclose(late, [1, 1, 1, turn(-5), turn(5)], atol=1e-6)


def test_a_line_of_microphonics_runs_on_between_pulses():
    station = quiet(microphonics_hz=30, microphonics_frequency_hz=47)
    seen = [station.next_pulse()[1].traces.detuning_hz[500] for _ in range(12)]
    wanted = 30 * math.sqrt(2) * np.sin(2 * math.pi * 47 * (np.arange(12) / 120 + 500e-6))
    np.testing.assert_allclose(seen, wanted, atol=0.02)


def test_a_ramp_can_be_turned_round_on_its_way():
    station = quiet()
    station.inject(ramp_s=10 / 120, detuning_hz=1000)
    seen = [station.next_pulse()[1].detuning_hz for _ in range(4)]
    station.clear(ramp_s=2 / 120)
    seen += [station.next_pulse()[1].detuning_hz for _ in range(4)]
    assert seen == pytest.approx([0, 100, 200, 300, 400, 200, 0, 0], abs=1e-6)


def test_operating_changes():
    station = quiet(beam_share=1)
    station.operate(setpoint_amplitude=0.5, setpoint_phase_deg=90)
    station.operate(flattop_share=0.6, beam_gate_share=0.25)
    (pickup, _, _, drive), truth = station.next_pulse()
    assert pickup[690] == pytest.approx(0.5j)
    assert drive[490] == pytest.approx(0.5j * (1 + 0.25 * turn(-30)))
    assert drive[699] == pytest.approx(0.5j)
    assert not drive[700:].any()
    assert truth.beam_loading == pytest.approx(0.25, abs=1e-3)
    station.operate(rf_enabled=False)
    assert not station.next_pulse()[0].any()


def test_the_seed_decides_everything():
    first, again, other = (SimulatedStation(seed=seed).next_pulse()[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_noise_and_the_share_of_beam_are_as_asked():
    station = SimulatedStation(noise=1e-3)
    station.operate(beam_share=0.3)
    pulses, truths = zip(*(station.next_pulse() for _ in range(500)), strict=True)
    assert np.mean([truth.beam_loading > 0 for truth in truths]) == pytest.approx(0.3, abs=0.06)
    assert np.std([p[0, 0].real for p in pulses]) == pytest.approx(1e-3, rel=0.1)


def test_processes_are_continuous_from_pulse_to_pulse():
    processes = Processes(HEALTHY, PAPER_CAVITY, 1e-3, np.random.default_rng(0))
    first, second = processes.next_pulse(1001), processes.next_pulse(1001)
    np.testing.assert_allclose(first[:, -1], second[:, 0], rtol=1e-9)
    assert (first[:, 0] != second[:, 0]).all()


def test_processes_keep_their_size_over_days():
    size = replace(HEALTHY, detuning_bias=0)
    processes = Processes(size, PAPER_CAVITY, 50.0, np.random.default_rng(0))
    values = np.array([processes.next_pulse(1)[:, 0] for _ in range(10_000)])
    expected = [25e3 * math.hypot(0.004, 0.004, 0.008), 0.051, 0.051, 5e-5, 5e-5]
    assert np.sqrt((values**2).mean(axis=0)) == pytest.approx(expected, rel=0.15)
    # With the largest bias, still far from the default limits of 2500 Hz and 1 degree.
    assert abs(values[:, 0]).max() + 25e3 * HEALTHY.detuning_bias < 1500
    assert abs(values[:, 1:3]).max() < 0.3
