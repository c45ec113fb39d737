"""The loops that take eight samples at a time, at any length, against their equations."""

import itertools

import numba
import numpy as np
import pytest
from scipy.signal import lfilter

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.interleaving import from_polar
from llrfdiag.estimator.lanes import (
    LANES,
    counting,
    delayed,
    largest,
    put,
    summed,
    take,
    take_every,
    where,
)
from llrfdiag.estimator.model import DRIVE
from llrfdiag.estimator.phasor import angles, turns, wave_sum
from llrfdiag.estimator.stages.fits.amplifier import _expect
from llrfdiag.estimator.stages.fits.residual import cavity_residual
from llrfdiag.estimator.stages.waves import _unmix
from tests.estimator.support import pulses, shared

LENGTHS = [1, 2, 7, 8, 9, 50]


def noise(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


def mixed(wave, k, step, result):
    z, spaced = take(wave, k), take_every(wave, k, step)
    flags = (z.real > 0) & ~(counting(k, step) == 3) | (abs(spaced.imag) < 0.3)
    found = where(
        flags, z * spaced.conjugate(), 2j - delayed(z, spaced, 3) / np.sqrt(2 + z.real * z.real)
    )
    put(result, k, found + np.minimum(z.imag, 0.5) - np.floor(-z.real))
    return summed(found) + largest(np.maximum(z.real, spaced.imag)) + found[step]


def test_compiled_lanes_agree_with_numpy_and_stay_within_their_arrays():
    compiled = numba.njit(mixed)
    for samples in LENGTHS:
        # What lies beside the wave would spoil any result.
        wave = np.pad(noise(samples), 99, constant_values=np.nan)[99:-99]
        for k, step in itertools.product(range(-LANES - 1, samples + 2), (1, 3, 7)):
            ours, theirs = np.zeros((2, samples + 40), complex)
            found = compiled(wave, k, step, ours[20:-20])
            assert found == pytest.approx(mixed(wave, k, step, theirs[20:-20]))
            np.testing.assert_allclose(ours, theirs)
            assert not (ours[:20].any() or ours[-20:].any())


@pytest.mark.parametrize("dtype", ["float32", "complex64", "int64"])
def test_an_array_of_other_numbers_is_refused(dtype):
    with pytest.raises(numba.TypingError, match="take"):
        numba.njit(lambda wave: summed(take(wave, 0)))(np.ones(2 * LANES, dtype))


def test_a_block_that_is_left_out_of_a_sum_may_overflow():
    bench = shared()
    (pulse,), windows = pulses(bench, 1), bench.cavity.windows
    clean = Analyzer(bench.cavity, bench.calibration).analyze(pulse)
    pulse[DRIVE, windows.on + 5 * windows.block + 1] = 1e80
    found = bench.analyzer.analyze(pulse)
    for key in ("forward_drift_deg", "forward_gain_db"):
        assert found.estimate(key)[:2] == pytest.approx(clean.estimate(key)[:2])


@pytest.mark.parametrize(("samples", "block"), [(9, 4), (20, 1), (50, 3), (200, 11)])
def test_the_residual_of_the_cavity_equation(samples, block):
    x, f = noise(2, samples) + 3
    found = cavity_residual(x, f, 0.1, 0.3, 1.2, 2, block)
    assert found.shape == (2, max(0, (samples - 3) // block - 1))
    weights = block - abs(np.arange(1 - block, block))
    means, changes = (x[1:] + x[:-1]) / 2, np.diff(x) * 0.5 / np.tanh(0.05)
    rest = changes + means - 1.2 * (f[:-1] + 0.3 * np.diff(f))
    for j, step in enumerate(found.T):
        part = slice(2 + j * block, 1 + (j + 2) * block)
        assert step == pytest.approx(
            np.array([rest[part] @ weights, block**2]) / (means[part] @ weights)
        )


def test_each_lane_has_its_own_way_to_a_small_or_a_large_angle():
    @numba.njit
    def there_and_back(phases, z, found):
        put(z, 0, turns(take(phases, 0)))
        put(found, 0, angles(take(z, 0), counting(0, 1) < 7))

    phases = np.array([0.1, -3.0, 0.0, 0.13, -0.11, 2.0, -0.5, 1.0])
    z, found = np.empty(LANES, complex), np.empty(LANES)
    there_and_back(phases, z, found)
    np.testing.assert_allclose(z, np.exp(1j * phases), atol=1e-8)
    np.testing.assert_allclose(found[:7], phases[:7], atol=1e-8)


@pytest.mark.parametrize("turn", [360.0, 2 * np.pi])
def test_amplitude_and_phase(turn):
    amplitude, wave = noise(1001).real.copy(), np.empty(1001, complex)
    phase = np.linspace(-2.5, 2.5, 1001) * turn
    expected = amplitude * np.exp(2j * np.pi * phase / turn)
    amplitude[3], phase[3:6], expected[3:6] = 0, [np.nan, np.nan, np.inf], [0, np.nan, np.nan]
    from_polar(amplitude, phase, turn, wave)
    np.testing.assert_allclose(wave, expected, rtol=1e-14)


@pytest.mark.parametrize("samples", [0, *LENGTHS])
def test_a_sum(samples):
    assert wave_sum(noise(samples + 1)[:-1]) == pytest.approx(noise(samples + 1)[:-1].sum())


@pytest.mark.parametrize("samples", LENGTHS)
def test_the_waves(samples):
    (y, f, r), mix = (channels := noise(3, samples)), tuple(noise(4).tolist())
    waves = np.zeros_like(channels)
    receiver, level, *_ = _unmix(channels, mix, 0, samples, waves)
    expected = [y / receiver, mix[0] * f + mix[1] * r, mix[2] * f + mix[3] * r]
    np.testing.assert_allclose(waves * level, expected)


@pytest.mark.parametrize("samples", LENGTHS)
@pytest.mark.parametrize("delay", [-3.3, 0.0, 0.4, 2.7, 60.0])
def test_the_expected_forward_wave(samples, delay):
    command, curve, shape, keep = noise(samples), 0.1 * noise(4), noise(20), 0.7 / 1.7
    power = abs(command / 1.3) ** 2
    curved = command / 1.3 * np.polyval([*curve[::-1], 1], np.minimum(power, 1.5) - 1)
    curved /= 1 - complex(min(curve[0].real, 0), curve[0].imag) * np.maximum(power - 1.5, 0)
    whole, share = divmod(delay, 1)
    taken = np.arange(samples) - int(whole)
    moved = np.where(taken < 0, 0, curved.take(taken, mode="clip")) * (-whole < samples)
    expected = lfilter([1 - share, share], [1, -keep], moved * (1 - keep))
    expected *= shape.take(np.arange(samples), mode="clip")
    found = _expect(command, 1.3, curve, 1.5, delay, 0.7, shape)
    np.testing.assert_allclose(found, expected, atol=1e-12)
