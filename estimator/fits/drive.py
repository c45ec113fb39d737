"""The forward wave that a healthy drive chain makes of the command, and the one measured."""

import math

from llrfdiag.estimator.jit import brief, inlined
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.estimator.phasor import energy, inverse, overlap, power, scaled, total

__all__ = ["compare_drive", "expect_forward"]

_Cubic = tuple[complex, complex, complex]


@inlined
def _cubic(coefficients: _Cubic, x: float) -> complex:
    a, b, c = coefficients
    return scaled(a + scaled(b + scaled(c, x), x), x)


@brief
def expect_forward(
    command: ComplexArray,
    level: float,
    delay: float,
    lag: float,
    compression: _Cubic,
    top_power: float,
    droop: _Cubic,
    on: int,
    off: int,
    expected: ComplexArray,
) -> None:
    """Fill `expected` with the command over `level`, compressed, drooping, late and low-passed."""
    samples = command.size
    shrink, per_sample = 1 / level, 2 / (off - on)
    for k in range(samples):
        u = scaled(command[k], shrink)
        drive = min(power(u), top_power) - 1
        time = min(1.0, (k - on) * per_sample - 1)
        expected[k] = u * (1 + _cubic(compression, drive) + _cubic(droop, time))
    if delay == 0 and lag == 0:
        return
    whole = math.floor(delay)
    part, keep = delay - whole, lag / (1 + lag)
    source = expected.copy()
    filtered = before = 0j
    for k in range(samples):
        now = source[min(k - whole, samples - 1)] if k >= whole else 0j
        filtered = scaled(filtered, keep) + scaled(now + scaled(before - now, part), 1 - keep)
        expected[k], before = filtered, now


@inlined
def _doubt(size: float, known: tuple[float, float], doubt: tuple[complex, complex]) -> complex:
    beyond = max(0.0, known[0] - size, size - known[1])
    return scaled(doubt[0] + scaled(doubt[1], beyond), beyond)


@brief
def compare_drive(
    waves: ComplexArray,
    span: tuple[int, int, int],
    block: int,
    known: tuple[float, float],
    doubt: tuple[complex, complex],
) -> tuple[complex, float, complex, float]:
    """Compare the forward wave with the expected one, over `span` (RF on, flattop, RF off).

    `known` is the range of drive power that the calibration saw. Outside it, the gain and phase
    are in doubt by the real and imaginary parts of `doubt`, times the distance and its square.

    Returns their ratio on the flattop; the gain in nepers, taken where the drive is best known;
    the doubt in that gain and in the flattop's phase; and the rms misfit.
    """
    forward, expected = waves[1], waves[3]
    on, flattop, off = span
    size_on_flattop = energy(expected[flattop:off]) / (off - flattop)
    ratio = overlap(forward[flattop:off], expected[flattop:off])
    ratio = scaled(ratio, 1 / (size_on_flattop * (off - flattop)))
    to_expected = inverse(scaled(ratio, block))

    # Each block is measured against the flattop, so the doubt in that counts for all of them.
    overall = _doubt(size_on_flattop, known, doubt)
    gain = gain_doubt = weights = phase_doubt = misfit = 0.0
    used = flat = 0
    before = 0j
    for start in range(on, off - block + 1, block):
        f = total(forward, start, block) * to_expected
        e = scaled(total(expected, start, block), 1 / block)
        change, size = e - before, power(e)
        before = e
        unsure = _doubt(size, known, doubt)
        if start >= flattop:
            flat += 1
            phase_doubt += unsure.imag
        # An edge, on either side, tests the model of the delay and not the chain.
        edge = max(power(change), power(expected[start + block - 1] - expected[start]))
        if edge > 0.01 * size or size < 0.05 * size_on_flattop:
            continue
        relative = f * inverse(e)
        weight = size / (1e-6 + unsure.real**2) * (1.0 if start >= flattop else 0.2)
        weights += weight
        gain += weight * relative.real
        gain_doubt += weight * unsure.real
        used += 1
        excused = 3 * math.sqrt(power(unsure + overall))
        misfit += max(0.0, math.sqrt(power(relative - 1)) - excused) ** 2
    if used == 0:
        gain = gain_doubt = weights = 1.0
    return (
        ratio,
        0.5 * math.log(power(ratio) * (gain / weights) ** 2),
        complex(gain_doubt / weights, phase_doubt / max(1, flat)),
        math.sqrt(misfit / max(1, used)),
    )
