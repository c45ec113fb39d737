"""Each flaw of receivers, amplifier, beam and cavity against what it should physically be."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lsim

from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.lorentz import Mechanics, Mode
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import (
    FLAWED,
    PAPER_CAVITY,
    SUPERCONDUCTING_CAVITY,
    SUPERCONDUCTING_MECHANICS,
    Hardware,
    Modulator,
    ReceiverFlaws,
    with_pretrigger,
)
from llrfdiag.hwsim.station import SimulatedStation
from tests.hwsim.test_station import KAPPA, RATE, quiet, turn

RF, FLATTOP, GATE = slice(0, 950), slice(325, 950), slice(350, 950)


def receivers(*each):
    return quiet({"receivers": each})


def chain_gain(pulse, window=FLATTOP):
    return pulse[1, window] / pulse[3, window]


def unexplained_percent(wave, healthy):
    """What the best flat gain and phase on the healthy wave leave of a wave, against the fit."""
    fitted = healthy * np.vdot(healthy, wave) / np.vdot(healthy, healthy)
    return 100 * np.linalg.norm(wave - fitted) / np.linalg.norm(fitted)


def drive_spread_ms():
    """The rms width in time of the drive's power, which is x + x' / RATE for a field x."""
    time_us, fill_rate = np.arange(950) + 0.5, 5 / 325
    fill = (1 - (1 - fill_rate / RATE) * np.exp(-fill_rate * time_us)) / (1 - math.exp(-5))
    power = np.where(time_us < 325, fill, 1) ** 2
    return 1e-3 * math.sqrt(np.cov(time_us, aweights=power, ddof=0))


def beam_voltage(pulse, truth):
    """From the cavity's equation, solved over one sample."""
    field, left = truth.traces.field, math.exp(-RATE)
    return pulse[1, :-1] - (field[1:] - left * field[:-1]) / (1 - left)


def test_flaws_leave_the_seeds_processes_and_beam_alone():
    plain, flawed = SimulatedStation(seed=4), SimulatedStation(seed=4, hardware=FLAWED)
    for _ in range(8):
        (_, expected), (pulse, truth) = plain.next_pulse(), flawed.next_pulse()
        assert pulse.shape == (4, 1000)
        assert truth.detuning_hz == expected.detuning_hz
        assert truth.beam_loading == pytest.approx(expected.beam_loading, rel=0.01)
        assert truth.forward_distortion_percent == 0


def test_feedback_puts_the_pickups_offset_into_the_field():
    station = receivers(ReceiverFlaws(0.01), ReceiverFlaws(0.02j), ReceiverFlaws(-0.03))
    pulse, truth = station.next_pulse()
    np.testing.assert_allclose(
        pulse[:, 0], [0.01, pulse[3, 0] + 0.02j, pulse[3, 0] - 0.03, pulse[3, 0]]
    )
    assert truth.traces.field[900] == pytest.approx(0.99)


def test_a_spur_keeps_its_frequency_and_not_its_phase():
    station = receivers(ReceiverFlaws(), ReceiverFlaws(spur=0.005, spur_hz=-70e3), ReceiverFlaws())
    spurs = np.array([(p := station.next_pulse()[0])[1] - p[3] for _ in range(40)])
    np.testing.assert_allclose(abs(spurs), 0.005)
    np.testing.assert_allclose(spurs[:, 1:] / spurs[:, :-1], turn(-0.07 * 360))
    assert abs(spurs[:, 0].mean()) < 0.002


def test_imbalance_scales_i_against_q_and_compression_grows_with_power():
    station = receivers(
        ReceiverFlaws(compression=0.02), ReceiverFlaws(imbalance=0.01), ReceiverFlaws()
    )
    station.operate(setpoint_phase_deg=40)
    (pickup, forward, _, drive), truth = station.next_pulse()
    np.testing.assert_allclose(forward, 1.01 * drive.real + 0.99j * drive.imag, atol=1e-12)
    field = truth.traces.field[1:]
    np.testing.assert_allclose(pickup[1:] / field, 1 - 0.02 * abs(field) ** 2, atol=1e-3)


def test_cables_delay_each_channel_either_way():
    delays = (2.3, -4.6, 5.0, -1.5)
    plain, _ = quiet().next_pulse()
    moved, _ = quiet({"delays_samples": delays}).next_pulse()
    fill = np.arange(100, 300)
    for before, after, delay in zip(plain, moved, delays, strict=True):
        np.testing.assert_allclose(
            after[fill], np.interp(fill - delay, range(1000), before), atol=2e-5
        )
    assert not moved[2, :5].any()
    # A channel that is early shows the decay going on past the end of the plain record.
    early, _ = quiet({"delays_samples": (-3, 0, 0, 0)}).next_pulse()
    assert early[0, -1] == pytest.approx(plain[0, -1] * math.exp(-3 * RATE))


def test_a_fractional_delay_leaves_the_noise_white():
    station = SimulatedStation(hardware=Hardware(delays_samples=(0.5, -2.5, 0.5, 0)), noise=1e-3)
    station.operate(rf_enabled=False)
    noise = station.next_pulse()[0][:3].real
    assert noise.std() == pytest.approx(1e-3, rel=0.05)
    assert abs(np.mean(noise[:, 1:] * noise[:, :-1])) < 0.08e-6


def test_trigger_jitter_moves_all_channels_together():
    plain, station = quiet().next_pulse()[0], quiet({"trigger_jitter_samples": 0.3})
    slope = (plain[:, 101] - plain[:, 99]) / 2
    shifts = np.array([(station.next_pulse()[0] - plain)[:, 100] / slope for _ in range(100)]).real
    assert shifts[:, 0].std() == pytest.approx(0.3, rel=0.2)
    assert np.ptp(shifts, axis=1).max() < 1e-3


def test_phase_noise_is_common_to_the_receivers():
    station, phases = quiet({"phase_noise_deg": 0.1}), []
    for _ in range(10):
        (pickup, forward, reflected, drive), truth = station.next_pulse()
        np.testing.assert_allclose(forward - reflected, KAPPA * pickup, atol=1e-12)
        phases.append(np.angle(forward[FLATTOP] / drive[FLATTOP], deg=True))
    assert np.std(phases) == pytest.approx(0.1, rel=0.1)
    assert np.std(np.diff(phases)) < 0.08
    assert truth.forward_drift_deg == 0


def test_a_record_may_start_before_the_rf():
    station = SimulatedStation(
        with_pretrigger(PAPER_CAVITY, 30e-6), samples=1030, amplitudes=QUIET, noise=0
    )
    station.operate(beam_share=1)
    pulse, _ = station.next_pulse()
    assert not pulse[:, :30].any()
    np.testing.assert_allclose(pulse[:, 30:], quiet(beam_share=1).next_pulse()[0], atol=1e-12)


def test_a_saturated_amplifier_cannot_hold_the_field():
    pulse, truth = quiet({"saturation_level": 0.8, "saturation_phase_deg": 20}).next_pulse()
    assert pulse[1, 0] / pulse[3, 0] == pytest.approx(1, abs=0.01)
    assert abs(pulse[3, 900]) == pytest.approx(2.5, rel=0.01)
    assert 0.79 < abs(pulse[1]).max() < 0.8
    assert np.angle(chain_gain(pulse)[-1], deg=True) == pytest.approx(20, abs=0.2)
    assert abs(truth.traces.field[900]) < 0.8


@pytest.mark.parametrize(
    "modulator",
    [Modulator(jitter_deg=0.5), Modulator(ripple_deg=1, ripple_hz=700, ripple_locked=False)],
)
def test_what_changes_from_pulse_to_pulse_is_true_drift(modulator):
    station, drifts = quiet({"modulator": modulator}), []
    for _ in range(60):
        pulse, truth = station.next_pulse()
        gain = chain_gain(pulse)
        assert np.angle(gain, deg=True).mean() == pytest.approx(truth.forward_drift_deg)
        assert 20 * np.log10(abs(gain)).mean() == pytest.approx(truth.forward_gain_db)
        assert truth.forward_gain_db == pytest.approx(0.011 * truth.forward_drift_deg)
        drifts.append(truth.forward_drift_deg)
    assert np.std(drifts) == pytest.approx(0.5, rel=0.25)


def test_a_healthy_droop_and_locked_ripple_repeat_and_are_no_drift():
    station = quiet({"modulator": Modulator(droop_deg_per_ms=8, ripple_deg=0.5, ripple_hz=20e3)})
    pulse, truth = station.next_pulse()
    time_ms = np.arange(-312, 313) * 1e-3
    expected = 8 * time_ms + 0.5 * np.sin(2 * math.pi * 20 * time_ms)
    np.testing.assert_allclose(np.angle(chain_gain(pulse), deg=True), expected, atol=1e-9)
    assert np.array_equal(station.next_pulse()[0], pulse)
    assert truth.forward_drift_deg == truth.forward_distortion_percent == 0


@pytest.mark.parametrize(
    ("fault", "percent"),
    [
        ({"droop_deg_per_ms": -10}, 100 * math.radians(10 * drive_spread_ms())),
        ({"ripple_deg": 2}, 100 * math.radians(2) / math.sqrt(2)),
        ({"forward_drift_deg": 5, "forward_gain_db": 1}, 0),
    ],
)
def test_distortion_is_what_a_fault_adds_to_the_healthy_chain(fault, percent):
    hardware = {"modulator": Modulator(droop_deg_per_ms=5, ripple_deg=1)}
    pulse, truth = quiet(hardware, **fault).next_pulse()
    healthy = pulse[3, RF] * chain_gain(quiet(hardware).next_pulse()[0], RF)
    assert truth.forward_distortion_percent == pytest.approx(percent, rel=0.01)
    assert unexplained_percent(pulse[1, RF], healthy) == pytest.approx(percent, rel=0.01, abs=1e-9)


def test_new_compression_bites_harder_under_beam():
    pulse, truth = quiet(compression_percent=5).next_pulse()
    ideal = abs(pulse[3]).clip(1e-9)
    assert np.interp(1, ideal[:300], abs(pulse[1, :300])) == pytest.approx(0.95, abs=1e-3)
    # Without beam the flattop has one gain, so only the fill's lower power distorts.
    assert 100 * np.std(chain_gain(pulse) / chain_gain(pulse).mean()) < 0.01
    percent = unexplained_percent(pulse[1, RF], pulse[3, RF])
    assert truth.forward_distortion_percent == pytest.approx(percent)
    pulse, loaded = quiet(beam_share=1, compression_percent=5).next_pulse()
    gain = abs(chain_gain(pulse))
    assert loaded.forward_gain_db == pytest.approx(20 * np.log10(gain).mean())
    assert loaded.forward_gain_db < truth.forward_gain_db < -0.45
    percent = unexplained_percent(pulse[1, RF], pulse[3, RF])
    assert loaded.forward_distortion_percent == pytest.approx(percent)
    assert loaded.forward_distortion_percent > truth.forward_distortion_percent > 0


def test_soft_edges():
    hard, soft = quiet().next_pulse()[0][3], quiet({"edge_samples": 3}).next_pulse()[0][3]
    steps = np.array([0.1464, 0.5, 0.8536, 1])
    np.testing.assert_allclose(soft[:4] / hard[:4], steps, atol=1e-4)
    np.testing.assert_allclose(soft[950:954], 1 - steps, atol=1e-4)


@pytest.mark.parametrize(
    ("operation", "current"),
    [
        ({"beam_ramp_share": 0.5}, lambda us: np.minimum(us / 300, 1)),
        ({"beam_tilt": -0.2}, lambda us: 1.1 - 0.2 * us / 600),
        ({"beam_chop_share": 0.25, "beam_chop_period_us": 40}, lambda us: us % 40 < 30),
    ],
)
def test_the_cavity_feels_the_shape_of_the_beam(operation, current):
    station = quiet(beam_share=1)
    station.operate(beam_loading=1, **operation)
    pulse, truth = station.next_pulse()
    expected = np.zeros(999, complex)
    expected[GATE] = turn(-30) * current(np.arange(600) + 0.5)
    np.testing.assert_allclose(beam_voltage(pulse, truth), expected, atol=1e-6)
    assert truth.beam_loading == pytest.approx(abs(expected[GATE].mean()), rel=0.01)
    assert abs(truth.traces.field[GATE] - 1).max() < 0.05


def test_flavours_come_in_turn_or_at_random_and_beams_add():
    station = quiet(beam_share=1)
    station.operate(
        flavours=((BunchTrain(0.2, 0), BunchTrain(0.4, 90, 0.5)), (), (BunchTrain(0.5),))
    )
    pulses = [station.next_pulse() for _ in range(6)]
    np.testing.assert_allclose(beam_voltage(*pulses[0])[[400, 900]], [0.2, 0.2 + 0.4j], atol=1e-6)
    in_turn = [0.28, 0, 0.5]
    assert [round(truth.beam_loading, 2) for _, truth in pulses] == 2 * in_turn
    station.operate(flavours_at_random=True)
    drawn = [round(station.next_pulse()[1].beam_loading, 2) for _ in range(30)]
    assert set(drawn) == set(in_turn)
    assert drawn != 10 * drawn[:3]


def test_a_wandering_beam_on_a_cavity_without_a_gate():
    timing = replace(PAPER_CAVITY.timing_s, beam_on=None, beam_off=None)
    station = SimulatedStation(replace(PAPER_CAVITY, timing_s=timing), amplitudes=QUIET, noise=0)
    station.operate(beam_share=1, beam_gate_s=(400e-6, 800e-6), beam_phase_jitter_deg=2)
    pulses = [station.next_pulse() for _ in range(60)]
    assert np.flatnonzero(abs(beam_voltage(*pulses[0])) > 0.1).tolist() == list(range(400, 800))
    assert np.std([truth.beam_phase_deg for _, truth in pulses]) == pytest.approx(2, rel=0.25)


def test_lorentz_detuning_follows_the_mechanical_modes_and_turns_the_field():
    mechanics = replace(SUPERCONDUCTING_MECHANICS, flattop_detuning_hz=15)
    station = SimulatedStation(
        SUPERCONDUCTING_CAVITY, samples=2000, mechanics=mechanics, amplitudes=QUIET, noise=0
    )
    _, truth = station.next_pulse()
    field, detuning_hz = truth.traces.field, truth.traces.detuning_hz
    expected = np.full(2000, station.predetuning_hz)
    for hz, quality, static_hz in mechanics.modes:
        w = 2 * math.pi * hz * 1e-6
        mode = [-static_hz * w**2], [1, w / quality, w**2]
        expected += lsim(mode, abs(field) ** 2, np.arange(2000.0))[1]
    np.testing.assert_allclose(detuning_hz, expected, atol=0.5)
    assert np.ptp(detuning_hz[520:1320]) > 200
    assert truth.detuning_hz == pytest.approx(15, abs=3)
    free_hz = np.diff(np.unwrap(np.angle(field[1320:]))) / (2 * math.pi * 1e-6)
    np.testing.assert_allclose(free_hz, detuning_hz[1320:-1], atol=0.5)

    # The tuner stays where it is, so at half the field three quarters of its offset are left over.
    station.operate(setpoint_amplitude=0.5)
    left_hz = 15 + 0.75 * (station.predetuning_hz - 15)
    assert station.next_pulse()[1].detuning_hz == pytest.approx(left_hz, abs=3)


@pytest.mark.parametrize("modes", [4 * (Mode(200, 10, 50),), (Mode(200, 0.5, 50),)])
def test_modes_that_the_plant_cannot_run_are_refused(modes):
    with pytest.raises(ValueError, match="mechanical mode"):
        Mechanics(modes)
