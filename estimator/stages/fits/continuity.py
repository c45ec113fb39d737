"""The detuning just before RF off against the decay's, taken back to the same moment.

The decay's detuning needs no forward wave, and a cavity's detuning does not jump. So a jump at RF
off is the error of the detuning while RF is on, whatever its cause. Around RF off,

    Im(r) - beam across the field = a polynomial in time + jump (while RF is on)

The polynomial follows the Lorentz force, which moves the detuning during the decay.

The jump is fitted beside a line and beside a cubic, and counts only as far as both show it. Its
mean over the last 32 pulses starts anew when a capture is replayed, so the first sigmas can differ
from the live ones.
"""

import math

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration, NoiseModel
from llrfdiag.estimator.compilable import compilable, mirrored
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.lanes import LANES, counting, put, row, set_row, where
from llrfdiag.estimator.model import BoolArray, Cavity, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import power, total
from llrfdiag.estimator.stages.fits.beam import BeamFit
from llrfdiag.estimator.stages.fits.load import gate_shares
from llrfdiag.estimator.stages.fits.loss import CavityLoss
from llrfdiag.estimator.stages.fits.residual import cavity_residual, step_noise
from llrfdiag.estimator.stages.fits.smooth import eliminate
from llrfdiag.estimator.stages.waves import Span, Waves

# The blocks on each side of RF off.
_BLOCKS = 12
# A change of the forward wave by this share of the field, from one block to the next, is an edge.
_EDGE = 0.15
# The pulses that the mean jump looks back on.
_MEMORY = 32


_Pair = tuple[float, float]


@compiled
def _left_out(forward: ComplexArray, block: int, gate: FloatArray) -> tuple[BoolArray, float]:
    """The steps [steps] that hold an edge and say nothing, and the mean size of the forward wave.

    `forward` [samples] is the blocks before RF off. `gate` [steps] is the beam's, or zeros.
    """
    edges, drive, before, count = np.zeros(gate.size, np.bool_), 0j, 0j, 0
    for j in range(_BLOCKS):
        now = total(forward, j * block, block)
        if j:
            # The forward wave jumps, as when the beam ends. The gate may be off by a step or two.
            edges[j - 1] = power(now - before) > (_EDGE * block) ** 2
            for k in range(max(0, j - 3), j + 1):
                edges[j - 1] |= gate[k + 1] != gate[k]
            count += edges[j - 1]
        drive, before = drive + now, now
    for j in range(edges.size):
        # If that is most of them, it is noise or a chopped beam, and averages out.
        edges[j] = (edges[j] and count <= _BLOCKS // 2) or abs(j + 1 - _BLOCKS) <= 1
    return edges, abs(drive) / (_BLOCKS * block)


@compiled
def _fit_jump(
    steps: ComplexArray,
    left_out: BoolArray,
    gate: FloatArray,
    beam: complex,
    across: float,
    extra_loss: float,
    white: float,
    walk: float,
    decay: float,
) -> tuple[_Pair, _Pair]:
    """For each of the two degrees, the jump; and its sigma for unit noise and field.

    This is generalised least squares. steps: the `cavity_residual`; beam: a phasor along the beam,
    or 0; across: a beam at 90 degrees within the `gate`; white, walk: of `step_noise`, for unit
    noise; decay: of the field, in nepers a block.
    """
    # The polynomial's four terms, the jump and the detuning, whitened step by step.
    sums, whitened, term = np.zeros(6 * LANES), 0.0, counting(0, 1)
    weak, pivot, fall = 1.0, math.inf, math.exp(decay)
    for j in range(left_out.size):
        time = j + 1 - _BLOCKS
        # The noise against the field's power, exp(2 decay (time + 1/2)) after RF off.
        here, weak = weak, 1.0 if time < 0 else weak * fall * (fall if time else 1.0)
        if left_out[j]:
            pivot = math.inf
            continue
        detuning = steps[0, j].imag + across * gate[j]
        if beam and j < _BLOCKS:
            relative = beam * steps[1, j]
            detuning -= relative.imag / relative.real * (steps[0, j].real + extra_loss)
        t = time / _BLOCKS
        terms = where(term < 1, 1.0, t) * where(term < 2, 1.0, t) * where(term < 3, 1.0, t)
        terms = where(term < 4, terms, where(term == 4, 1.0 * (time < 0), detuning))
        # Neighbouring steps share the white noise of one block.
        beside = -white * here / pivot
        pivot = math.sqrt(white * (here + weak) + walk * weak - beside * beside)
        whitened = (terms - whitened * beside) / pivot
        for a in range(6):
            set_row(sums, a, row(sums, a) + whitened * whitened[a])
    gram, line = np.empty((6, 6)), (0.0, 0.0)
    for a in range(6):
        put(gram[a], 0, row(sums, a))
    for degree in range(4):
        eliminate(gram, degree)
        line = (gram[4, 5], gram[4, 4]) if degree == 1 else line
    sigmas = 1 / math.sqrt(line[1]), 1 / math.sqrt(gram[4, 4])
    return (line[0] / line[1], gram[4, 5] / gram[4, 4]), sigmas


@compilable
def _significant(jumps: _Pair, sigmas: _Pair, z: float) -> float:
    """The smaller of the jumps, if both are past `z` sigmas on the same side; or else 0."""
    a, b = jumps
    agreed = a * b > 0 and abs(a) > z * sigmas[0] and abs(b) > z * sigmas[1]
    return (b if abs(b) < abs(a) else a) if agreed else 0.0


@compilable
def _followed(mean: float, variance: float, jump: float, gain: float) -> _Pair:
    """A running mean and the variance about it, after one more jump."""
    change = jump - mean
    return mean + gain * change, (1 - gain) * (variance + gain * change * change)


@mirrored
class DecayCheck:
    """Measures the jump in each pulse, and keeps its recent mean. All are in half-bandwidths.

    A pair has one number for a line and one for a cubic. A wrong scale gives one jump beside both,
    and a fast detuning does not.
    """

    _windows: Windows
    _bandwidth: float
    _lead: float
    _healthy: NoiseModel
    _block: int
    # The last pulse's jump, the mean jump, the variance about that, and how many there have been.
    last: _Pair
    _mean: _Pair
    _variance: _Pair
    count: int
    # The mean jump if it stands out, and otherwise 0.
    standing: float
    remembers = ("last", "_mean", "_variance", "count", "standing")

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows = windows = cavity.windows
        self._bandwidth, self._lead = cavity.bandwidth, calibration.lead_samples
        self._healthy = calibration.noise
        # A cubic follows a mechanical mode for a quarter of its period on each side.
        followed = 1 / (4 * tuning.FASTEST_MODE_HZ * cavity.sample_period_s)
        reach = min(1.5 / cavity.bandwidth, (windows.off - windows.on) / _BLOCKS, followed)
        self._block = max(1, round(reach / _BLOCKS))
        self.last = self._mean = self._variance = (0.0, 0.0)
        self.count, self.standing = 0, 0.0

    @compilable
    def _measure(
        self, waves: Waves, span: Span, loss: CavityLoss, beam: BeamFit
    ) -> tuple[_Pair, _Pair]:
        """The jumps, and their sigmas for unit noise; NaN with too little record."""
        windows, bandwidth = self._windows, self._bandwidth
        spare = waves.pickup.size - span.rf_end - 1
        block = max(1, min(self._block, spare // _BLOCKS))
        start = span.rf_end - _BLOCKS * block
        after = min(_BLOCKS, spare // block, windows.tail // block)
        if start < span.first or after < tuning.FEWEST_SAMPLES:
            return (math.nan, math.nan), (math.nan, math.nan)
        # A beam across the field that ends outside its gate's time would pass for the jump.
        if (
            beam.quadrature
            and beam.gate_off != windows.beam_off
            and beam.gate_off > start - windows.block
        ):
            return (math.nan, math.nan), (math.nan, math.nan)
        field = waves.pickup[: span.rf_end + after * block + 1]
        steps = cavity_residual(
            field, waves.forward, bandwidth, self._lead, loss.coupling, start, block
        )
        gate_off = beam.gate_off if beam.quadrature else windows.beam_on
        gate = gate_shares(steps.shape[1], start, block, windows.beam_on, gate_off)
        left_out, drive = _left_out(waves.forward[start:], block, gate)
        along = waves.mean_field * complex(1, beam.tan_phase) if beam.tan_phase else 0j
        white, walk = step_noise(1.0, self._healthy.pickup_share, bandwidth, block)
        (line, cubic), sigmas = _fit_jump(
            steps,
            left_out,
            gate,
            along,
            beam.quadrature,
            loss.extra,
            white,
            walk,
            bandwidth * block,
        )
        # A wrong scale counts as the forward wave does, which may be larger on the flattop.
        grown = max(1.0, abs(waves.mean_forward) / max(drive, tuning.RF_ON_SHARE))
        noise = grown * abs(steps[1, _BLOCKS - 2])
        return (grown * line, grown * cubic), (noise * sigmas[0], noise * sigmas[1])

    @compilable
    def update(
        self, waves: Waves, span: Span, noise: float, loss: CavityLoss, beam: BeamFit
    ) -> float:
        """Take a pulse whose loss did not change. Returns the jump that stands out, or 0."""
        jumps, unit = self._measure(waves, span, loss, beam)
        if not math.isfinite(jumps[0] + jumps[1]):
            return self.standing
        self.last, self.count = jumps, self.count + 1
        gain, usual, variance = (
            1 / min(self.count, _MEMORY),
            self._healthy.jump_sigma,
            self._variance,
        )
        sigmas = (
            max(unit[0] * noise, usual[0], math.sqrt(variance[0])),
            max(unit[1] * noise, usual[1], math.sqrt(variance[1])),
        )
        line = _followed(self._mean[0], variance[0], jumps[0], gain)
        cubic = _followed(self._mean[1], variance[1], jumps[1], gain)
        self._mean, self._variance = (line[0], cubic[0]), (line[1], cubic[1])
        self.standing = _significant(self._mean, sigmas, tuning.COVERAGE * math.sqrt(gain))
        now = _significant(jumps, sigmas, tuning.SIGNIFICANCE)
        return now if abs(now) > abs(self.standing) else self.standing
