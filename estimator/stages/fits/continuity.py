"""The detuning just before RF off against the decay's, taken back to the same moment.

The decay's detuning needs no forward wave, and a cavity's detuning does not jump. So a jump at RF
off is the error of the detuning while RF is on, whatever its cause. Around RF off,

    Im(r) - beam across the field = a polynomial in time + jump (while RF is on)

The polynomial follows the Lorentz force, which moves the detuning during the decay.
"""

import functools
import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.load import gate_shares
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.waves import Span, Waves

# The blocks on each side of RF off.
_BLOCKS = 12
# A wrong scale gives one jump beside polynomials of both degrees, and a fast detuning does not.
_DEGREES = (1, 3)
# A change of the forward wave by this share of the field, from one block to the next, is an edge.
_EDGE = 0.15
# The pulses that the mean jump looks back on.
_MEMORY = 32


@functools.lru_cache(maxsize=256)
def _filters(
    white: float, walk: float, decay: float, after: int, edges: tuple[int, ...]
) -> tuple[FloatArray, FloatArray]:
    """The weights [degrees, steps] that give the jump, and its sigma [degrees] for unit noise.

    This is generalised least squares. white, walk: of `step_noise`, for unit noise; decay: of the
    field, in nepers a block; after: the blocks after RF off; edges: the steps before it to leave
    out, in which the forward wave jumps, as when the beam ends.
    """
    time = np.arange(1 - _BLOCKS, after)
    weak = np.exp(2 * decay * np.maximum(0, np.r_[time, after] - 0.5))
    differences = np.diff(np.eye(weak.size), axis=0)
    covariance = differences * white * weak @ differences.T + np.diag(walk * weak[1:])
    # The steps that hold an edge say nothing.
    clear = np.abs(time) > 1
    clear[list(edges)] = False
    inverse = np.linalg.inv(covariance[np.ix_(clear, clear)])
    weights, sigmas = np.zeros((len(_DEGREES), time.size)), np.zeros(len(_DEGREES))
    for row, degree in enumerate(_DEGREES):
        columns = np.c_[time < 0, np.vander(time / _BLOCKS, degree + 1)][clear]
        spread = np.linalg.inv(columns.T @ inverse @ columns)
        weights[row, clear], sigmas[row] = spread[0] @ columns.T @ inverse, spread[0, 0] ** 0.5
    return weights, sigmas


class DecayCheck:
    """Measures the jump in each pulse, and keeps its recent mean. All are in half-bandwidths."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows = windows = cavity.windows
        self._bandwidth, self._lead = cavity.bandwidth, calibration.lead_samples
        self._healthy = calibration.noise
        # A cubic follows a mechanical mode for a quarter of its period on each side.
        followed = 1 / (4 * tuning.FASTEST_MODE_HZ * cavity.sample_period_s)
        reach = min(1.5 / cavity.bandwidth, (windows.off - windows.on) / _BLOCKS, followed)
        self._block = max(1, round(reach / _BLOCKS))
        # For each degree: the last pulse's jump, the mean jump, and the variance about that.
        self.last = self.mean = self.variance = np.zeros(len(_DEGREES))
        self.count = 0
        # The mean jump if it stands out, and otherwise 0.
        self.standing = 0.0
        # The last answer, and whether to give it again and leave all else as it is.
        self._answer, self.repeats = 0.0, False

    def _measure(
        self, waves: Waves, span: Span, loss: CavityLoss, beam: BeamFit
    ) -> tuple[FloatArray, FloatArray] | None:
        """The jump for each degree, and its sigma for unit noise; None with too little record."""
        spare = waves.pickup.size - span.rf_end - 1
        block = max(1, min(self._block, spare // _BLOCKS))
        start = span.rf_end - _BLOCKS * block
        after = min(_BLOCKS, spare // block, self._windows.tail // block)
        if start < span.first or after < tuning.FEWEST_SAMPLES:
            return None
        field = waves.pickup[: span.rf_end + after * block + 1]
        steps, per_field = cavity_residual(
            field, waves.forward, self._bandwidth, self._lead, loss.coupling, start, block
        )
        detuning = steps.imag
        if beam.tan_phase:
            relative = waves.mean_field * complex(1, beam.tan_phase) * per_field[:_BLOCKS]
            load = steps.real[:_BLOCKS] + loss.extra
            detuning[:_BLOCKS] -= relative.imag / relative.real * load
        drives = waves.forward[start : span.rf_end].reshape(_BLOCKS, block).sum(axis=1) / block
        jumps = np.abs(drives[1:] - drives[:-1]) > _EDGE
        if beam.quadrature:
            windows = self._windows
            gate = gate_shares(steps.size, start, block, windows.beam_on, windows.beam_off)
            detuning += beam.quadrature * gate
            # The gate's times may be off by a step or two.
            jumps |= np.convolve(np.abs(np.diff(gate)), np.ones(4))[1:_BLOCKS] > 0
        # If that is most of them, it is noise or a chopped beam, and averages out.
        edges = jumps.nonzero()[0].tolist() if jumps.sum() <= _BLOCKS // 2 else []
        noise = step_noise(1.0, self._healthy.pickup_share, self._bandwidth, block)
        weights, sigmas = _filters(*noise, self._bandwidth * block, after, tuple(edges))
        # A wrong scale counts as the forward wave does, which may be larger on the flattop.
        drive = abs(drives.sum()) / _BLOCKS
        grown = max(1.0, abs(waves.mean_forward) / max(drive, tuning.RF_ON_SHARE))
        return grown * weights @ detuning, grown * sigmas * abs(per_field[_BLOCKS - 2])

    def update(
        self, waves: Waves, span: Span, noise: float, loss: CavityLoss, beam: BeamFit
    ) -> float:
        """Take a pulse whose loss did not change. Returns the jump that stands out, or 0."""
        if self.repeats:
            return self._answer
        found = self._measure(waves, span, loss, beam)
        if found is None or not math.isfinite(found[0].sum()):
            self._answer = self.standing
            return self._answer
        self.last, sigmas = found
        self.count += 1
        gain, change = 1 / min(self.count, _MEMORY), self.last - self.mean
        variance = np.maximum(
            np.maximum(sigmas * noise, self._healthy.jump_sigma) ** 2, self.variance
        )
        self.mean = self.mean + gain * change
        self.variance = (1 - gain) * (self.variance + gain * change**2)
        sigmas = np.sqrt(variance)
        self.standing = _significant(self.mean, tuning.COVERAGE * math.sqrt(gain) * sigmas)
        self._answer = max(
            self.standing, _significant(self.last, tuning.SIGNIFICANCE * sigmas), key=abs
        )
        return self._answer


def _significant(jumps: FloatArray, bars: FloatArray) -> float:
    """The smallest of the jumps, if all are past their bars on the same side; or else 0."""
    agreed = (jumps > bars).all() or (jumps < -bars).all()
    return float(min(jumps, key=abs)) if agreed else 0.0
