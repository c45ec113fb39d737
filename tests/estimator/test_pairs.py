"""The loops that take two samples at a time, at odd and even lengths, against their equations."""

import numpy as np
import pytest
from scipy.signal import lfilter

from llrfdiag.estimator.phasor import wave_sum
from llrfdiag.estimator.stages.fits.amplifier import _expect
from llrfdiag.estimator.stages.waves import _unmix

LENGTHS = [1, 2, 7, 50]


def noise(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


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
    found = _expect(command, 1.3, curve, 1.5, delay, 0.7, np.append(shape, shape[-1]))
    np.testing.assert_allclose(found, expected, atol=1e-12)
