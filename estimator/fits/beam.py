"""The beam, whatever its size, shape and timing.

A beam b of phase p against the field puts Re(b / x) into the load, and tan(p) times as much across
it, where it looks like detuning. The load is measured at every instant, so with the `remainder`

    detuning = Im(remainder) - tan(p) Re(remainder)

Only p is needed. It shows where the load steps or ramps, because the detuning itself is smooth.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.fits.coupler import CouplerFit
from llrfdiag.estimator.fits.loss import Loss
from llrfdiag.estimator.fits.remainder import remainder, slant, step_noise
from llrfdiag.estimator.fits.smooth import BENDS, eliminate, smooth_fit
from llrfdiag.estimator.jit import brief
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.phasor import power
from llrfdiag.estimator.waves import Span, Waves

__all__ = ["UNIT_NOISE", "Beam", "BeamFit", "gate_shares"]

# The columns of the fit. NOISE is made up, and shows how much of LOAD is noise too.
_PATTERN, _NOISE, _GATE, _LOAD, _TARGET = range(5)
UNIT_NOISE = np.random.default_rng(0).standard_normal((2, 1024))
_WHY_VAGUE = (
    "the signals are too noisy",
    "the calibration does not fix the forward wave well enough",
    "forward and reflected do not add up to the pickup",
    "the beam's phase is not known well enough",
    "the loaded Q changed during the pulse",
)


class BeamFit(NamedTuple):
    """The beam of one pulse. Sizes are shares of the field."""

    # tan(p), or 0 where there is no load.
    slant: float
    # A beam that puts no load along the field: its part across it, within the configured gate.
    quadrature: float
    # The beam over the field while it lasts, or 0.
    phasor: complex
    # The sigma of the flattop's mean detuning, in half-bandwidths, with the largest cause in words.
    detuning_sigma: float
    why_vague: str


@brief
def gate_shares(steps: int, on: int, block: int, gate_on: int, gate_off: int) -> FloatArray:
    """The share [steps] of each step's triangular weights that lies within a gate of samples."""
    shares = np.zeros(steps)
    for j in range(steps):
        for edge, sign in ((gate_on, 1.0), (gate_off, -1.0)):
            x = min(1.0, max(-1.0, (on + (j + 1) * block - 0.5 - edge) / block))
            shares[j] += sign * (x - 0.5 * x * abs(x))
    return shares


@brief
def _loads(
    steps: ComplexArray, extra_loss: float, start: int, stop: int, white: float, walk: float
) -> tuple[float, float, float, float]:
    """From step `start` to `stop`: the mean load, and its level while the beam lasts.

    Then, of the means of three steps, the largest size and the scatter. `white` and `walk` are
    those of `step_noise`.
    """
    loads = -steps[0, start:stop].real - extra_loss
    mean = product = 0.0
    for j in range(loads.size):
        mean += loads[j]
    # Steps that are three apart share no noise.
    for j in range(loads.size - 3):
        product += loads[j] * loads[j + 3]
    rough = max(1.0, product / mean**2 * loads.size) * mean / loads.size
    level = count = peak = scatter = 0.0
    for j in range(1, loads.size - 1):
        peak = max(peak, abs(loads[j - 1] + loads[j] + loads[j + 1]) / 3)
        if j > 3:
            scatter += (
                abs(
                    loads[j + 1]
                    + loads[j]
                    + loads[j - 1]
                    - loads[j - 2]
                    - loads[j - 3]
                    - loads[j - 4]
                )
                / 3
            )
        if min(loads[j - 1] / rough, loads[j + 1] / rough) > 0.75:
            level += loads[j]
            count += 1
    scatter = max(scatter / max(1, loads.size - 5), math.sqrt((2 * white / 3 + walk) / 3))
    return (
        mean / loads.size,
        level / count if count else rough,
        peak,
        scatter,
    )


@brief
def _glance(
    steps: ComplexArray, start: int, stop: int, slant: float, pattern: FloatArray, gate: FloatArray
) -> tuple[float, float]:
    """A quick test of a slant: with the right one, the detuning does not step with load or gate.

    Returns by how many sigmas it does, and the variance to which that fixes the slant.
    """
    ee = ll = gg = el = eg = 0.0
    last = pattern.size - 1
    for j in range(max(3, start), min(stop, steps.shape[1], gate.size)):
        change = steps[0, j] - steps[0, j - 3]
        error = (
            change.imag - slant * change.real - pattern[min(j, last)] + pattern[min(j - 3, last)]
        )
        gated = gate[j] - gate[j - 3]
        ee, ll, gg = ee + error * error, ll + change.real**2, gg + gated * gated
        el, eg = el + error * change.real, eg + error * gated
    explained = max(el * el / (ll + 1e-300), eg * eg / (gg + 1e-300))
    variance = (ee - explained) / max(1, stop - start) + 1e-300
    return math.sqrt(explained / variance), variance / (ll + 1e-300)


@brief
def _series(
    steps: ComplexArray,
    first: int,
    weak: float,
    extra_loss: float,
    beam: complex,
    mean_slant: float,
    pattern: FloatArray,
    gate: FloatArray,
    unit_noise: FloatArray,
    white_variance: float,
    walk_variance: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The running sums of the fit's columns, with their noise, where the field is above `weak`."""
    start, stop = first, steps.shape[1]
    while start < stop and not power(steps[1, start]) * weak**2 < 1:
        start += 1
    while stop > start and not power(steps[1, stop - 1]) * weak**2 < 1:
        stop -= 1
    series = np.empty((5, stop - start))
    white, walk = np.empty(stop - start), np.empty(stop - start)
    white_sigma, walk_sigma = math.sqrt(white_variance), math.sqrt(walk_variance)
    usual = drift = gated = load = target = 0.0
    for j in range(start, stop):
        row, k, weakness = j - start, min(j, unit_noise.shape[1] - 1), math.sqrt(power(steps[1, j]))
        white[row] = white_variance * power(steps[1, j])
        walk[row] = walk_variance * power(steps[1, j])
        along = steps[0, j].real + extra_loss
        load += along
        target += steps[0, j].imag - (slant(beam, steps[1, j], mean_slant) - mean_slant) * along
        usual += pattern[min(j, pattern.size - 1)]
        gated -= gate[j] if j < gate.size else 0.0
        drift += walk_sigma * weakness * unit_noise[0, k]
        series[_PATTERN, row], series[_GATE, row] = usual, gated
        series[_NOISE, row] = drift + white_sigma * weakness * unit_noise[1, k]
        series[_LOAD, row], series[_TARGET, row] = load, target
    return series, white, walk


@brief
def _solve(gram: FloatArray) -> tuple[float, float, float, float, float]:
    """The slant and its variance; the gate's weight and its variance; the gate's gain in chi^2."""
    # The usual detuning is there at about its own size, more at a higher field.
    gram[_PATTERN, _PATTERN] += 1.0
    gram[_PATTERN, _TARGET] += 1.0
    gram[_TARGET, _PATTERN] += 1.0
    eliminate(gram, _PATTERN)
    # Noise in the load would pull the slant towards 0.
    noise = gram[_NOISE, _NOISE]
    signal = gram[_LOAD, _LOAD] - noise
    found, variance = 0.0, math.inf
    if signal > noise / 2:
        found = gram[_LOAD, _TARGET] / signal
        variance = (1 + noise / signal) / signal + (found * noise / signal) ** 2 / 8
    gated = gram[_GATE, _TARGET] / gram[_GATE, _GATE]
    gain = gated * gram[_GATE, _TARGET] - gram[_LOAD, _TARGET] ** 2 / gram[_LOAD, _LOAD]
    return found, variance, gated, 1 / gram[_GATE, _GATE], gain


class Beam:
    """Finds each pulse's beam, and keeps what the pulses have shown of its phase."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows = windows = cavity.windows
        self._bandwidth, self._lead = cavity.bandwidth, calibration.lead_samples
        self._healthy = healthy = calibration.noise
        self._unit_noise = step_noise(1.0, healthy.pickup_share, cavity.bandwidth, windows.block)
        self._model_error = math.hypot(healthy.model_error, healthy.cross_talk_sigma)
        self._pattern = np.array(healthy.detuning_pattern or (0.0,))
        steps = (windows.end - windows.on) // windows.block
        self._gate = gate_shares(
            steps, windows.on, windows.block, windows.beam_on, windows.beam_off
        )
        self._walks = np.array([healthy.walk])
        self._bends = (
            BENDS[1::2].copy() if healthy.bend is None else healthy.bend * 100.0 ** np.arange(5)
        )
        self.tracker = PhaseTracker(calibration)

    def fit(
        self, waves: Waves, span: Span, coupler: CouplerFit, loss: Loss, turn: float, doubted: str
    ) -> BeamFit:
        """`turn` is the forward monitor's drift in radians, which turns every wave but no beam.

        A pulse that is `doubted` does not teach the tracker.
        """
        on, _, off, gate_on, gate_off, tail, block = self._windows
        z, least = tuning.SIGNIFICANCE, tuning.SMALLEST_BEAM
        pickup = waves.pickup[: min(span.rf_end, off) + tail]
        steps = remainder(
            pickup, waves.forward, self._bandwidth, self._lead, loss.coupling, on, block
        )
        start = (span.flattop - on) // block
        length = max(1, (span.flattop_end - on) // block - 1 - start)
        white, walk = self._unit_noise
        white, walk = white * coupler.noise**2, walk * coupler.noise**2
        mean, level, peak, scatter = _loads(steps, loss.extra, start, start + length, white, walk)

        noise = math.sqrt((2 * white / length + walk) / length)
        along, across, misfit = self._biases(waves, coupler)
        bias = math.hypot(along, misfit, loss.sigma)
        load_sigma = math.hypot(noise, bias)
        loaded = abs(mean) > max(z * load_sigma, least) or peak > max(
            z * math.hypot(scatter, bias), 2 * least
        )

        field = waves.mean_field or 1 + 0j
        angle, quadrature = cmath.phase(field) - turn, 0.0
        slant, variance = self.tracker.expect(angle)
        surprise, quick = _glance(
            steps, start - 3, start + length + 3, slant * loaded, self._pattern, self._gate
        )
        # The whole fit is slow, and the phase seldom moves. So it runs if there is news, or while
        # the phase is vague, and otherwise on one pulse in a few, drawn by the pulse's own noise.
        drawn = mean * 1e9 % tuning.PERSISTENCE < 1
        if (loaded or gate_off > gate_on) and (
            surprise > z or (loaded and (drawn or variance > z * z * quick + (bias / level) ** 2))
        ):
            series = _series(
                steps,
                -((on - span.first) // block),
                tuning.WEAK_FIELD,
                loss.extra,
                field * complex(1, slant),
                slant,
                self._pattern,
                self._gate,
                UNIT_NOISE,
                white,
                walk,
            )
            if series[1].size > 2 * tuning.FEWEST_SAMPLES:
                gram = smooth_fit(*series, self._walks, self._bends).gram
                found, spread, gated, gate_variance, gain = _solve(gram)
                gate_sigma = math.sqrt(abs(gate_variance) + bias * bias)
                if gain > z * z and abs(gated) > max(
                    z * gate_sigma, z * abs(level) * loaded, least
                ):
                    quadrature, loaded, slant, variance = gated, False, 0.0, 0.0
                    noise = math.hypot(noise, gate_sigma)
                elif loaded and spread < math.inf and not (loss.varied or doubted):
                    spread += (bias / level) ** 2 * (1 + found * found)
                    slant, variance = self.tracker.update(angle, found, spread)

        # A load too small to call beam may still be one, and a load beside an arc may be none.
        if loss.varied or not loaded:
            variance += slant * slant
        slant *= loaded
        wobble = math.sqrt(2) * self._healthy.phase_noise / (self._bandwidth * block * length)
        causes = (
            math.hypot(noise, wobble),
            across,
            misfit,
            math.hypot(mean * math.sqrt(variance), slant * load_sigma),
        )
        worst = causes.index(max(causes))
        phasor = complex(level, quadrature + level * slant) if loaded or quadrature else 0j
        why = _WHY_VAGUE[worst + (worst == 3 and loss.varied)]
        return BeamFit(slant, quadrature, phasor / loss.coupling, math.hypot(*causes), why)

    def _biases(self, waves: Waves, coupler: CouplerFit) -> tuple[float, float, float]:
        """The sigmas that the calibration leaves in the load and across it, and the misfit in both."""
        healthy = self._healthy
        drive = waves.mean_forward / (waves.mean_field or 1)
        # The scale's sigmas hold for the calibration's flattop, and grow with the way from there.
        change = drive - (healthy.usual_drive or 1)
        grown, turned = 1 + abs(change.real), change.imag
        size, phase = healthy.scale_sigma
        monitors = coupler.monitor_sigma if coupler.apart else 0.0
        both = math.hypot(
            self._model_error, coupler.doubt, monitors, waves.image_doubt(healthy) * abs(drive)
        )
        along = math.hypot(size * grown, phase * turned, both)
        return (
            along,
            math.hypot(phase * grown, size * turned, both),
            tuning.MISFIT_SHARE * coupler.excess,
        )
