"""The beam, whatever its size, shape and timing.

A beam puts Re(b / x) into the load, and tan(p) times as much across the field, where it looks like
detuning. The load is measured at every instant, so

    dw / w = Im(r) - tan(p) (Re(r) + extra loss)

Only p is needed. It shows where the load steps or ramps, because the detuning itself is smooth.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.checks import Check
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import Settings, compiled, settings
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import hypot, imbalance_sigma, inverse, power, root_sum_square
from llrfdiag.estimator.reasons import Code, Reason
from llrfdiag.estimator.stages.fits.beam_phase import PhaseTracker
from llrfdiag.estimator.stages.fits.coupler import CouplerFit
from llrfdiag.estimator.stages.fits.gate import EDGE_STEPS, early_closing
from llrfdiag.estimator.stages.fits.load import coarse_test, largest_jump, measure_load
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.fits.tan_phase import TanPhaseFit, TanPhaseFitter
from llrfdiag.estimator.stages.waves import Span, Waves

# A beam's phase that shows no change is measured in one of so many pulses.
_MEASURED_EVERY = 16
# A load of this share of the field must not be reported as no beam.
_PLAIN_BEAM = 0.05
# A gated beam that the calibration never saw may rise slowly, and then reads low by this share.
_UNSEEN_RISE = 0.1
_WHY_UNCERTAIN = (
    Code("noisy_signals", "the signals are too noisy")(),
    Code("uncertain_scale", "the calibration does not fix the forward wave well enough")(),
    Code("coupler_misfit", "forward and reflected do not add up to the pickup")(),
    Code("uncertain_beam_phase", "the beam's phase is not known well enough")(),
    Code("q_changed", "the loaded Q changed during the pulse")(),
    Code(
        "two_beams", "the detuning seems to jump, as it does with two beams of different phases"
    )(),
)


class BeamFit(NamedTuple):
    """The beam of one pulse. Sizes are shares of the field."""

    # tan(p), or 0 where there is no load.
    tan_phase: float
    # A beam that puts no load along the field: its part across it, within the configured gate.
    quadrature: float
    # The sample at which that beam ends: with its gate or the RF, or where it is seen to before.
    gate_off: int
    # The variance of tan(p).
    tan_variance: float
    # b / x while the beam lasts, or 0.
    phasor: complex
    # The sigma of a change of its phase, or NaN if this pulse cannot show one.
    phase_sigma: float
    # The sigma of the flattop's mean detuning, in half-bandwidths, and its largest cause.
    detuning_sigma: float
    why_uncertain: Reason
    # This pulse's own measurement of the phase against the reference, and its sigma; or NaN.
    measured: tuple[float, float]
    # The `cavity_residual` that all this was read from.
    steps: ComplexArray
    # No beam stands out, but the load is large enough to be one.
    hidden: bool


@compiled
def _take_out(steps: ComplexArray, usual_load: FloatArray) -> None:
    """Take the load that every pulse has out of the `cavity_residual`, in place."""
    for j in range(min(usual_load.size, steps.shape[1])):
        steps[0, j] -= usual_load[j]


@compiled
def _jump_sigma(
    given: Settings, steps: ComplexArray, pattern: FloatArray, flattop_end: int, tan_phase: float
) -> float:
    """The sigma that the edges of a beam of another phase leave in dw / w: `largest_jump`."""
    s = given[0]
    stop = (flattop_end - s.on) // s.block - 5
    return float(
        s.misfit_share * largest_jump(steps, s.start, stop, tan_phase, pattern[: s.unloaded], s.z)
    )


@compiled
def _gated_share(gate: FloatArray, start: int, stop: int, closes: float) -> float:
    """The mean of the `gate` [steps] between two steps, if it closes by the step `closes`."""
    stop, total = min(stop, gate.size), 0.0
    for j in range(start, stop):
        total += gate[j] * min(1.0, max(0.0, closes - j + 0.5))
    return max(total, 1.0) / max(stop - start, 1)


@compiled
def _load(
    given: Settings,
    steps: ComplexArray,
    pattern: FloatArray,
    gate: FloatArray,
    flattop_end: int,
    field: complex,
    forward: complex,
    sample_noise: float,
    coupler_sigma: float,
    excess: float,
    extra_loss: float,
    loss_sigma: float,
    tan_phase: float,
    variance: float,
) -> tuple[bool, bool, float, float, float, float, float, float]:
    """Measure the flattop's load, and the sigmas of the mean of r there, in half-bandwidths.

    `pattern` and `gate` are the `TanPhaseFitter`'s. `field` and `forward` are the flattop's means,
    and `tan_phase` and `variance` what the tracker expects.

    Returns whether there is a beam, and whether tan(p) needs measuring; the mean load, and its
    level; the sigmas from noise, from the calibration along the field and across; `_jump_sigma`.
    """
    s = given[0]
    length = max(1, (flattop_end - s.on) // s.block - 1 - s.start)
    mean, level, peak, scatter = measure_load(steps, extra_loss, s.start, s.start + length)
    white, walk = s.white * sample_noise**2, s.walk * sample_noise**2
    noise = math.sqrt((2 * white / length + walk) / length)
    scatter = max(scatter, math.sqrt((2 * white / 3 + walk) / 3))

    # The scale's sigmas hold for the calibration's flattop, and grow with the way from there.
    drive = forward * inverse(field)
    grown, turned = 1 + abs((drive - s.usual_drive).real), (drive - s.usual_drive).imag
    image = imbalance_sigma(forward, s.usual_forward, s.image_sigma) * math.sqrt(power(drive))
    both = hypot(s.model_error, coupler_sigma * max(1.0, math.sqrt(power(drive))), image)
    along = hypot(
        s.size_sigma * grown,
        s.phase_sigma * turned,
        hypot(both, s.misfit_share * excess, loss_sigma),
    )
    wobble = math.sqrt(2) * s.phase_noise / length
    across = hypot(s.phase_sigma * grown, s.size_sigma * turned, both)

    loaded = abs(mean) > max(s.z * hypot(noise, along, 0.0), s.smallest)
    loaded |= peak > max(s.z * hypot(scatter, along, 0.0), 2 * s.smallest)
    score, coarse_variance = coarse_test(
        steps, s.start - 3, s.start + length + 3, tan_phase * loaded, pattern, gate
    )
    # Measuring tan(p) is slow, and it seldom moves. So that is done if it has changed, while it is
    # too uncertain, or if the coarse test could miss a jump that matters; and otherwise for one
    # pulse in sixteen, drawn by the pulse's own noise, so that a replay draws the same ones.
    uncertain = variance > s.z**2 * coarse_variance + (along / level) ** 2
    too_coarse = abs(mean) * math.sqrt(coarse_variance) > hypot(noise, across, s.smallest / 2)
    due = loaded and (uncertain or too_coarse or mean * 1e9 % s.every < 1)
    changed = score > s.z and (loaded or s.gated)
    jump = _jump_sigma(given, steps, pattern, flattop_end, tan_phase * loaded)
    return loaded, due or changed, mean, level, hypot(noise, wobble, 0.0), along, across, jump


@compilable
def _is_across(fit: TanPhaseFit, level: float, along: float) -> bool:
    """Whether the gate shows a beam that is too steep for its load's `level` to show it.

    `along` is the calibration's sigma of a load. Both are in half-bandwidths.
    """
    z, sigma = tuning.SIGNIFICANCE, math.sqrt(abs(fit.gated_variance) + along * along)
    least = max(z * sigma, tuning.STEEP_TAN_PHASE * abs(level), tuning.SMALLEST_BEAM)
    return fit.gate_gain > z * z and abs(fit.gated) > least


@mirrored
class BeamFitter:
    """Finds each pulse's beam, and keeps what the pulses have shown of its phase."""

    tracker: PhaseTracker
    _windows: Windows
    _bandwidth: float
    _lead: float
    _unit_noise: tuple[float, float]
    _phase_fit: TanPhaseFitter
    _usual_load: FloatArray
    _settings: Settings

    def __init__(self, cavity: Cavity, calibration: Calibration, checks: Sequence[Check]) -> None:
        self._windows = windows = cavity.windows
        self._bandwidth, self._lead = cavity.bandwidth, calibration.lead_samples
        healthy = calibration.noise
        size_sigma, phase_sigma = healthy.scale_sigma
        self._unit_noise = white, walk = step_noise(
            1.0, healthy.pickup_share, cavity.bandwidth, windows.block
        )
        self._phase_fit = TanPhaseFitter(cavity, calibration)
        self._usual_load = np.array(healthy.load_pattern, float)
        self.tracker = PhaseTracker(calibration)
        self._settings = settings(
            on=windows.on,
            block=windows.block,
            start=(windows.flattop - windows.on) // windows.block,
            gated=windows.gated,
            unloaded=len(healthy.load_pattern),
            white=white,
            walk=walk,
            phase_noise=healthy.phase_noise / (cavity.bandwidth * windows.block),
            size_sigma=max([size_sigma, *(it.size_sigma for it in checks)]),
            phase_sigma=max(
                phase_sigma, abs(healthy.jump or 0.0), *(it.phase_sigma for it in checks)
            ),
            model_error=math.hypot(healthy.model_error, healthy.cross_talk_sigma),
            image_sigma=healthy.image_sigma,
            usual_forward=complex(healthy.usual_forward),
            usual_drive=complex(healthy.usual_drive or 1),
            z=tuning.SIGNIFICANCE,
            misfit_share=tuning.MISFIT_SHARE,
            smallest=tuning.SMALLEST_BEAM,
            every=_MEASURED_EVERY,
        )

    @compilable
    def fit(
        self,
        waves: Waves,
        span: Span,
        coupler: CouplerFit,
        loss: CavityLoss,
        turn: float,
        suspect: bool,
        cut: bool,
    ) -> BeamFit:
        """`turn` is the drift in radians that turns every measured wave but no beam.

        A pulse that is `suspect` takes the tracker's phase. One that is `cut` measures its own,
        since beams may be interleaved. Neither updates the tracker.
        """
        on, flattop, _, beam_on, beam_off, tail, block = self._windows
        pickup, field = waves.pickup[: span.rf_end + tail], waves.mean_field or 1 + 0j
        steps = cavity_residual(
            pickup, waves.forward, self._bandwidth, self._lead, loss.coupling, on, block
        )
        _take_out(steps, self._usual_load)
        angle, quadrature, measured = cmath.phase(field) - turn, 0.0, (math.nan, math.nan)
        tan_phase, variance = self.tracker.expect(angle)
        shows_drift = not (loss.varied or suspect or cut)
        phase_sigma = self.tracker.drift_sigma() if shows_drift else math.nan
        monitor_sigma = coupler.monitor_sigma if coupler.apart else 0.0
        loaded, measure, mean, level, noise, along, across, jump = _load(
            self._settings,
            steps,
            self._phase_fit.pattern,
            self._phase_fit.gate,
            span.flattop_end,
            field,
            waves.mean_forward,
            coupler.noise,
            root_sum_square(coupler.field_sigma, monitor_sigma),
            coupler.excess,
            loss.extra,
            loss.sigma,
            tan_phase,
            variance,
        )
        white, walk = self._unit_noise
        white, walk = white * coupler.noise**2, walk * coupler.noise**2
        closes = self._early_closing(steps, span, white, walk)
        gate_off = beam_off if span.rf_end >= beam_off - block else span.rf_end
        if closes < math.inf:
            gate_off = on + round((closes + 1) * block)
        measure |= cut and (loaded or beam_off > beam_on)
        if measure or closes < math.inf or (loaded and self.tracker.may_have_jumped()):
            first, last = -((on - span.first) // block), steps.shape[1]
            if cut:
                # Beam that outlasts a cut is known only along the field.
                last = (span.flattop_end - on) // block - 1
            start, stop = (flattop - on) // block, (span.flattop_end - on) // block
            given, gate_last = (loss.extra, field, tan_phase, (white, walk)), last
            found = gated = self._phase_fit.fit(steps, first, last, *given)
            if gate_off < beam_off:
                # The beam does not end with its gate, so only the gate's opening shows its size.
                gate_last = (min(gate_off, span.flattop_end) - on) // block - 2
                gated = self._phase_fit.fit(steps, first, gate_last, *given)
            by_gate = _is_across(gated, level * loaded, along)
            # What cut the pulse, or makes its beam seem newly steep, may be a sudden detuning.
            steep = abs(found.tan_phase) > tuning.STEEP_TAN_PHASE >= abs(tan_phase)
            if beam_off > beam_on and (cut or (steep and not by_gate)):
                end = self._phase_fit.smooth_until(steps, first, start, gate_last, *given, True)
                if end < gate_last:
                    gated = self._phase_fit.fit(steps, first, end, *given)
                    before = measure_load(steps, loss.extra, start, end)[1]
                    by_gate, shows_drift = _is_across(gated, before * loaded, along), False
            if (cut or steep) and not by_gate:
                end = self._phase_fit.smooth_until(steps, first, start, last, *given, False)
                if end < last:
                    found = self._phase_fit.fit(steps, first, end, *given)
            if by_gate:
                gate_sigma = math.sqrt(abs(gated.gated_variance) + along * along)
                quadrature, loaded, tan_phase, variance = gated.gated, False, 0.0, 0.0
                # So small a load shows no edges of its own, and is spread over the gate.
                share = _gated_share(self._phase_fit.gate, start, stop, closes)
                level = mean / share
                own = root_sum_square(noise, along) / (share * abs(quadrature))
                phase_sigma = own if shows_drift else math.nan
                timing = block / (span.flattop_end - span.flattop)
                rise = _UNSEEN_RISE * (self._usual_load.size > 0)
                noise = root_sum_square(noise, gate_sigma, quadrature * timing, quadrature * rise)
            elif loaded and level and found.variance < math.inf and not (loss.varied or suspect):
                secant2 = 1 + found.tan_phase**2
                spread = found.variance + (along / level) ** 2 * secant2
                tan_phase, variance = self.tracker.update(angle, found.tan_phase, spread, not cut)
                phase = angle + math.atan(found.tan_phase)
                if shows_drift:
                    measured = phase, math.sqrt(found.variance) / secant2
                    phase_sigma = self.tracker.drift_sigma()
            else:
                phase_sigma = math.nan
            jump = _jump_sigma(
                self._settings, steps, self._phase_fit.pattern, span.flattop_end, tan_phase * loaded
            )

        # A load too small to call beam may still be one, and a load beside an arc may be none.
        if loss.varied or not loaded:
            variance += tan_phase * tan_phase
        tan_phase *= loaded
        beam = root_sum_square(mean * math.sqrt(variance), tan_phase * noise, tan_phase * along)
        causes = (
            noise,
            across,
            tuning.MISFIT_SHARE * coupler.excess,
            beam * (not loss.varied),
            beam * loss.varied,
            0.0 if quadrature else jump,
        )
        phasor = complex(level, quadrature + level * tan_phase) / loss.coupling
        phasor = phasor if loaded or quadrature else 0j
        if phasor and jump and not quadrature:
            # An edge that this beam does not explain may be a part of it that lies across it.
            phase_sigma = root_sum_square(phase_sigma, jump / abs(phasor))
        hidden = not phasor and abs(mean) > _PLAIN_BEAM
        sigma, largest = root_sum_square(*causes), 0
        for cause in range(len(causes)):
            largest = cause if causes[cause] > causes[largest] else largest
        why = _WHY_UNCERTAIN[largest]
        return BeamFit(
            tan_phase,
            quadrature,
            gate_off,
            variance,
            phasor,
            phase_sigma,
            sigma,
            why,
            measured,
            steps,
            hidden,
        )

    @compilable
    def _early_closing(self, steps: ComplexArray, span: Span, white: float, walk: float) -> float:
        """`early_closing`, for this pulse's `step_noise`."""
        on, _, _, beam_on, beam_off, _, block = self._windows
        if beam_off <= beam_on:
            return math.inf
        sigma = math.sqrt(2 * (2 * white / EDGE_STEPS + walk) / EDGE_STEPS)
        least = max(tuning.SIGNIFICANCE * sigma, tuning.SMALLEST_BEAM)
        stop = (min(beam_off, span.flattop_end) - on) // block - 1
        return early_closing(steps, self._phase_fit.pattern, self._phase_fit.gate, stop, least)
