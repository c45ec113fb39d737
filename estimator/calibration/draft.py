"""A calibration in the making, with its pulses as it corrects and unmixes them so far."""

import copy
import dataclasses
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, NoiseModel
from llrfdiag.estimator.calibration.cross_talk import fit_cross_talk
from llrfdiag.estimator.calibration.noise import learn_coupler
from llrfdiag.estimator.calibration.receivers import ReceiverFit, fit_receivers
from llrfdiag.estimator.calibration.regression import (
    block_means,
    noise_weights,
    summary_weights,
    weighted_sums,
)
from llrfdiag.estimator.calibration.selection import CalibrationError, Chosen
from llrfdiag.estimator.model import FORWARD, PICKUP, Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.reasons import Code
from llrfdiag.estimator.stages.screening.edges import timing_slack
from llrfdiag.estimator.stages.screening.pulse import LENGTHEN
from llrfdiag.estimator.stages.spurs import Spurs
from llrfdiag.estimator.stages.waves import Channels, Receivers, Span, Waves, find_span, unmix

_NOISE_FIELDS = {field.name for field in dataclasses.fields(NoiseModel)}
_NO_TRANSIENT = Code(
    "no_transient_to_calibrate",
    "the pulses have no transient that tells forward from reflected",
    "Let the record hold the fill and the decay",
)
_NO_FREE_DECAY = Code(
    "no_free_decay", "the record ends before the field has decayed freely", LENGTHEN
)


class Draft:
    """Starts from the fit of the receivers. `spurs` are frequencies to take out before that."""

    def __init__(self, configured: Cavity, chosen: Chosen, spurs: tuple[float, ...]) -> None:
        self._configured, self.batch, self.spurs = configured, chosen.batch, spurs
        self.pulses = chosen.batch.samples
        hz = chosen.bandwidth / configured.radians_per_hz
        windows = replace(configured, half_bandwidth_hz=hz).windows
        self._clean = np.array(list(map(Spurs(spurs).removed, self.pulses)))
        blocks = (windows.off - windows.on) // windows.block
        self.weights = summary_weights(
            block_means(self._clean[:, FORWARD], windows.on, windows.block, blocks)
        )
        self.coupler = fit_receivers(self._clean, self.weights, windows, chosen.first)
        a, b = self.coupler.field_mix
        if not (a and b and math.isfinite(abs(a) + abs(b))):
            raise CalibrationError(_NO_TRANSIENT())
        levels = np.sqrt(
            np.mean(np.abs(self.pulses[..., windows.on : windows.end]) ** 2, axis=(0, 2))
        )
        # The field takes forward with the weight 1 / kappa. The start is the same whatever the
        # configured coupling, so that the result is too.
        self.calibration = Calibration(
            hz,
            (a, b),
            (a * replace(configured, coupling_beta=None).kappa, 0j),
            lead_samples=0.5,
            levels=tuple(levels.tolist()),
            pulses=len(self.pulses),
        )
        self.span = Span(
            chosen.first, windows.flattop, min(chosen.rf_end, windows.off), chosen.rf_end
        )
        # The first sample of the free decay.
        self._first = chosen.first
        self.free = self._rough_end = chosen.rf_end
        self.set_receivers(self.coupler, 0j)

    @property
    def cavity(self) -> Cavity:
        """With the half-bandwidth that was measured so far."""
        return self.calibration.measured(self._configured)

    def change(self, **changes: Any) -> None:
        """Replace fields of the calibration or of its noise model."""
        noise = {name: changes.pop(name) for name in _NOISE_FIELDS & changes.keys()}
        self.calibration = replace(
            self.calibration, noise=replace(self.calibration.noise, **noise), **changes
        )

    def set_receivers(self, coupler: ReceiverFit, field_offset: complex) -> None:
        """Correct the pulses by this fit, and by a further offset of the field in raw units."""
        covariance = tuple(coupler.raw_covariance().ravel().tolist())
        self.change(
            receivers=coupler.receivers(field_offset),
            field_mix=coupler.field_mix,
            coupler_covariance=covariance,
            image_sigma=coupler.image_sigma,
        )
        self.channels = list(
            map(Receivers(self.calibration, self.cavity.windows).correct, self._clean)
        )
        self.span = self.span._replace(first=max(each.first for each in self.channels))

    def delay_pickup(self, delay: float) -> None:
        """Fit the receivers anew, knowing by how many samples the pickup is late."""
        delay = float(np.clip(delay, -tuning.LONGEST_DELAY, tuning.LONGEST_DELAY))
        self.coupler = fit_receivers(
            self._clean, self.weights, self.cavity.windows, self._first, delay
        )
        self.set_receivers(self.coupler, 0j)

    def learn_coupler(self) -> NDArray[np.bool_]:
        """Learn the coupler's part of the noise model. Returns which pulses fit it."""
        self.calibration, fitting = learn_coupler(
            self.calibration, self.cavity.windows, self.channels, self.span
        )
        return fitting

    def take_out_cross_talk(self) -> None:
        """Make forward vanish in the decay, and keep its scale."""
        cavity, calibration = self.cavity, self.calibration
        windows, mean = cavity.windows, self._mean()
        decay = slice(self._rough_end, windows.end + 2 * windows.tail)
        if mean[PICKUP, decay].size < tuning.FEWEST_SAMPLES:
            raise CalibrationError(_NO_FREE_DECAY())
        offset_sigma = (
            tuning.RECEIVER_FLAW * self.coupler.peaks[FORWARD] * (self.coupler.quiet is None)
        )
        found = fit_cross_talk(
            mean[FORWARD, decay],
            mean[PICKUP, decay],
            cavity.bandwidth,
            offset_sigma,
            2 * timing_slack(cavity),
        )
        (a, b), weight = calibration.field_mix, calibration.forward_mix[0]
        scale = weight / (1 - found.leak * a)
        # The two monitors share the offset so that the field at the coupler stays as it is.
        offsets = np.array([0, 1, -a / b]) * found.offset
        y, f, r = (
            replace(it, offset=it.offset + complex(more))
            for it, more in zip(calibration.receivers, offsets, strict=True)
        )
        self.change(
            forward_mix=(weight, -scale * found.leak * b),
            receivers=(y, f, r),
            cross_talk_sigma=found.sigma * abs(scale),
        )
        if found.offset:
            mean -= offsets[:, None]
            self.channels = [
                each._replace(samples=each.samples - offsets[:, None]) for each in self.channels
            ]
        end = find_span(Channels(mean, self.span.first), self.calibration, windows).rf_end
        self.span = self.span._replace(rf_end=end, flattop_end=min(end, windows.off))
        # The tail is still there for a while, just under the noise.
        self.free = decay.start + found.tail + 1 + found.tail // 4

    def typical(self) -> tuple["Draft", FloatArray]:
        """A copy with a few typical pulses, and the weights [pulses, typical] that give ours.

        They are the mean, and the mean with one sigma of each other summary or of noise. What
        changes little from pulse to pulse can be worked out on them alone.
        """
        few, others = copy.copy(self), np.vstack([self.weights[1:], noise_weights(self.weights)])
        scores = others.T * math.sqrt(len(self.pulses))
        mix = np.vstack([np.ones(len(scores)), 1 + scores.T]) / len(scores)
        few._clean = weighted_sums(mix, self._clean)
        return few, np.column_stack([1 - scores.sum(axis=1), scores])

    def waves(self, most: int | None = None) -> list[Waves]:
        """Of each pulse, or of the first few."""
        return [unmix(each, self.calibration, self.span, 1 + 0j) for each in self.channels[:most]]

    def with_spurs_in(self, most: int) -> ComplexArray:
        """The coupler's residuals [pulses, samples] of the first few pulses, spurs and all."""
        correct = Receivers(self.calibration, self.cavity.windows).correct
        waves = (unmix(correct(p), self.calibration, self.span, 1 + 0j) for p in self.pulses[:most])
        return np.array([each.pickup - each.port for each in waves])

    def _mean(self) -> ComplexArray:
        return np.asarray(sum(each.samples for each in self.channels) / len(self.channels))
