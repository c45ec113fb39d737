"""A command of its own length or pace is used where it is known, and never blamed on the chain."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from llrfdiag.config import Inputs
from llrfdiag.formats.decoding import Decoder
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation

ROWS = ("pickup", "forward", "reflected", "drive")
OFF = 950


@pytest.fixture(scope="module")
def pulse():
    return SimulatedStation(amplitudes=QUIET, noise=1e-3).next_pulse()[0]


def decoded(pulse, command, **keys):
    """The command as it is analysed, and the decoder's remark."""
    channels = {name: {"complex": name} for name in ROWS}
    decode = Decoder(Inputs(**channels | {"drive": {"complex": "drive", **keys}}))
    result = decode([*pulse[:3], command]).samples
    assert_array_equal(result[:3], pulse[:3])
    return result[3], decode.remark


def paced(command, period, samples=None):
    at = np.arange(samples or int(len(command) / period)) * period
    return np.interp(at, np.arange(len(command)), command)


@pytest.mark.parametrize("samples", [OFF, OFF + 20, 997, 1000, 1001, 4096])
@pytest.mark.parametrize("static", [False, True])
def test_a_table_that_reaches_rf_off_is_the_whole_command(pulse, samples, static):
    command, remark = decoded(pulse, np.pad(pulse[3], (0, 4096))[:samples], static=static)
    assert_array_equal(command, pulse[3])
    assert not remark


def test_the_chains_delay_is_not_taken_for_a_missing_end(pulse):
    late = np.pad(pulse[:3], ((0, 0), (8, 0)))[:, :1000]
    assert_array_equal(decoded(late, pulse[3, :OFF])[0], pulse[3])
    assert_array_equal(decoded(late, pulse[3, :OFF], delay_samples=8)[0][8:], pulse[3, :-8])


def test_a_table_that_ends_a_few_samples_early_is_held(pulse):
    command, _ = decoded(pulse, pulse[3, : OFF - 6])
    assert (command[OFF - 6 : OFF - 1] == pulse[3, OFF - 7]).all()
    assert not command[OFF + 1 :].any()


@pytest.mark.parametrize("padding", [0, 200])
def test_past_a_table_that_ends_early_the_command_is_unknown(pulse, padding):
    command, remark = decoded(pulse, np.pad(pulse[3, :600], (0, padding)))
    assert_array_equal(command[:600], pulse[3, :600])
    assert np.isnan(command[600:]).all()
    assert "ends at sample 600, but forward goes on" in remark


@pytest.mark.parametrize("period", [0.5, 0.9, 1.25, 2])
@pytest.mark.parametrize("samples", [None, 1000], ids=["same time", "same length"])
def test_a_command_on_another_sample_period_is_not_used(pulse, caplog, period, samples):
    command, remark = decoded(pulse, paced(pulse[3], period, samples))
    assert np.isnan(command[OFF - 1])
    assert "on the samples of the measured channels" in remark
    assert remark in caplog.text


def test_a_static_table_outlasts_rf_that_is_cut_or_off(pulse):
    cut = pulse * (np.arange(1000) < 700)
    noise = np.random.default_rng(0).normal(size=(3, 1000, 2)) @ [1, 1j]
    for measured in (cut, noise, noise + 20):
        command, remark = decoded(measured, pulse[3, :OFF], static=True)
        assert_array_equal(command[:OFF], pulse[3, :OFF])
        assert np.isfinite(command).all()
        assert not remark


@pytest.mark.parametrize("static", [False, True])
def test_a_command_that_goes_on_behind_an_rf_switch_is_used(pulse, static):
    endless = np.where(np.arange(1000) < OFF - 1, pulse[3], pulse[3, OFF - 2])
    command, remark = decoded(pulse, endless, static=static)
    assert_array_equal(command, endless)
    assert not remark
