"""The load on the cavity through a pulse and its decay: what its calibrated losses leave open.

    load = -Re(r) = extra loss + Re(b / x)

So 1 + load is the half-bandwidth that a cavity without beam would show, over the calibrated one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.waves import Span, Waves

# Each point reads the load to this share of the loss that is looked for.
RESOLUTION = 0.025
# The decay is read for so many time constants, at no fewer than so many points in each.
_DECAY_LENGTH, _DECAY_POINTS = 2, 8
# A change of the coupler has to explain so many times more of the fill than it leaves.
_LINEAR = 10


class LoadSeries(NamedTuple):
    """Each array has an entry for each point. A point is a mean with triangular weights."""

    # The middle of the weights, and how far they reach to each side, in samples.
    time: FloatArray
    reach: FloatArray
    load: FloatArray
    # The part across the field: the detuning, less the beam's part there.
    across: FloatArray
    # Of either.
    sigma: FloatArray
    # 1 / x, which is the shape of a steady beam's load.
    per_field: ComplexArray
    # Re(F / x), which is the shape of the load that a changed coupler seems to put there.
    drive: FloatArray

    def only(self, kept: NDArray[np.bool_]) -> "LoadSeries":
        """With these points."""
        return LoadSeries._make(row[kept] for row in self)

    def coupling(self, fill_end: int) -> float:
        """The c for which load = (1 - c) drive + a constant before sample `fill_end`; or 1."""
        fill = self.only(self.time + self.reach < fill_end)
        # Once the field has settled, the drive follows any load, whatever its cause.
        weak = np.abs(fill.per_field)
        settled = np.logical_or.accumulate(weak < (1 + tuning.SETTLED) * weak.min(initial=math.inf))
        fill = fill.only(~settled)
        if fill.time.size < 4:
            return 1.0
        weights = fill.sigma**-2
        drive, load = (row - np.average(row, weights=weights) for row in (fill.drive, fill.load))
        spread = float(weights @ drive**2) + 1e-300
        slope = float(weights @ (drive * load)) / spread
        # A loss that begins in the fill is no such line, and leaves more than noise.
        left = float(weights @ (load - slope * drive) ** 2) - load.size
        explained = slope**2 * spread
        return 1 - slope if explained > max(tuning.SIGNIFICANCE**2, _LINEAR * left) else 1.0


class LoadMeter:
    """For a cavity that has the calibrated half-bandwidth."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows, self._bandwidth = cavity.windows, cavity.bandwidth
        self._lead, healthy = calibration.lead_samples, calibration.noise
        self._share, self._flaw = healthy.pickup_share, healthy.model_error
        self._scale_sigma = math.hypot(*healthy.scale_sigma)

    def read(
        self,
        waves: Waves,
        span: Span,
        noise: float,
        size: float,
        loss: float,
        coupling: float = 1.0,
    ) -> LoadSeries:
        """Wherever the field stands clear of the noise, or has been lost in it though driven.

        size: the loss that is looked for, in half-bandwidths; loss: the decay's rate, in radians a
        sample; coupling: the factor on F.
        """
        waves = waves._replace(forward=coupling * waves.forward)
        end, block = span.rf_end, self._block_for(RESOLUTION * size, noise)
        fading = max(1, min(block, round(min(1 / loss, waves.pickup.size - end) / _DECAY_POINTS)))
        # The blocks are counted from RF off, which may follow an arc closely.
        driven = self._stretch(waves, noise, span.first + (end - span.first) % block, end, block)
        stop = end + 1 + max(round(_DECAY_LENGTH / loss), 4 * fading)
        decay = self._stretch(waves, noise, end - fading, stop, fading)
        return LoadSeries._make(map(np.append, driven, decay))

    def _block_for(self, sigma: float, noise: float) -> int:
        """The shortest block of samples that reads the load to this sigma, within reason."""
        block, longest = -(-self._windows.block // 2), 5 * self._windows.block
        while block < longest and self._noise(noise, block) > sigma:
            block += 1 + block // 8
        return block

    def _noise(self, noise: float, block: int) -> float:
        white, walk = step_noise(noise, self._share, self._bandwidth, block)
        return math.sqrt(2 * white + walk)

    def _stretch(self, waves: Waves, noise: float, start: int, stop: int, block: int) -> LoadSeries:
        """From sample `start` to `stop`. The sigma is of noise, and of F's scale and timing."""
        given = waves.pickup[: stop + 1], waves.forward, self._bandwidth, self._lead
        left, per_field = cavity_residual(*given, 1.0, start, block)
        # The forward wave over the field, with the same weights.
        drive = cavity_residual(*given, 0.0, start, block)[0] - left
        edge = np.abs(np.gradient(drive)) / block if drive.size > 1 else 0.0
        sigma = np.sqrt(
            np.abs(per_field) ** 2 * (self._noise(noise, block) ** 2 + self._flaw**2)
            + np.abs(noise * self._share * per_field * left.real) ** 2 / block
            + np.abs(self._scale_sigma * drive) ** 2
            + (tuning.EDGE_TIMING * edge) ** 2
        )
        time = start - 0.5 + block * np.arange(1.0, left.size + 1)
        floor = max(tuning.SILENT, 2 * tuning.SIGNIFICANCE * math.hypot(noise, self._flaw))
        usable = (np.abs(per_field) * floor < 1) & np.isfinite(sigma)
        # A drive that no longer holds the field above the floor shows only that the load is past
        # measuring. It counts as no less than any before, with a sigma too wide for the trace.
        past = ~usable & np.logical_or.accumulate(usable) & (np.abs(drive) * floor > 0.5)
        if past.any():
            most = np.maximum.accumulate(np.where(usable, -left.real, 0.5 / floor))[past]
            left[past], sigma[past], per_field[past] = -most, most / 5, 1 / floor
        rows = (time, np.full(left.size, float(block)), -left.real, left.imag, sigma, per_field)
        return LoadSeries(*rows, drive.real).only(usable | past)
