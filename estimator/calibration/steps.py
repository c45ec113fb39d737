"""The `remainder` of every pulse, and how each unknown of the calibration would move it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.calibration.regression import block_means, noise_weights
from llrfdiag.estimator.fits.load import gate_shares
from llrfdiag.estimator.fits.remainder import remainder, step_noise
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray
from llrfdiag.estimator.waves import Waves

__all__ = ["Grid", "Stretch", "Stretches"]


class Grid(NamedTuple):
    """Blocks of samples from `start` to `stop`. In the free decay there is no `coupling`."""

    start: int
    stop: int
    block: int
    coupling: float

    def remainders(self, waves: Sequence[Waves], bandwidth: float, lead: float) -> ComplexArray:
        """The two rows of `remainder` for each pulse: [2, pulses, steps]."""
        start, stop, block, coupling = self
        each = [
            remainder(w.pickup[:stop], w.forward, bandwidth, lead, coupling, start, block)
            for w in waves
        ]
        return np.array(each).swapaxes(0, 1)


class Stretch(NamedTuple):
    """Consecutive steps of the remainder, with the noise of their running sums."""

    # [columns, pulses, steps]: the excess of the remainder for a unit error in forward's size,
    # its phase, its lead, the pickup's offset in I and Q, the loss, and each blind spot. The last
    # is the remainder itself.
    columns: ComplexArray
    # [summaries, pulses], and as many weights that leave only noise, or zeros with too few pulses.
    weights: FloatArray
    noise_weights: FloatArray
    # [summaries, steps]; see `smooth_fit`.
    whites: FloatArray
    walks: FloatArray
    # [steps], the share within the configured beam gate.
    gate: FloatArray
    # The samples in a step.
    block: int

    def cut(self, rows: slice) -> "Stretch":
        """Some of its steps."""
        whites, walks = self.whites[:, rows].copy(), self.walks[:, rows].copy()
        return Stretch(
            self.columns[..., rows],
            self.weights,
            self.noise_weights,
            whites,
            walks,
            self.gate[rows],
            self.block,
        )


def _with_field(weak: FloatArray, first: int, middle: int) -> slice:
    """The run of steps around `middle`, from `first` at the earliest, that has field enough."""
    usable = weak * tuning.FREE_DECAY**2 < 1
    usable[:first] = False
    gaps = np.flatnonzero(~np.r_[False, usable, False]) - 1
    return slice(gaps[gaps < middle].max() + 1, gaps[gaps >= middle].min())


class Stretches:
    """The whole pulse, and its fill and decay, whose loads are known, by a calibration so far.

    Args:
        cavity: with the measured half-bandwidth.
        calibration: so far.
        waves: of each pulse, by that calibration.
        weights: their `summary_weights`.
        grids: of the whole pulse and of the free decay.
        blind: for each grid, how each blind spot moves the remainder [spots, pulses, steps].
        first: the first sample with data.
    """

    def __init__(
        self,
        cavity: Cavity,
        calibration: Calibration,
        waves: Sequence[Waves],
        weights: FloatArray,
        grids: tuple[Grid, Grid],
        blind: tuple[ComplexArray, ComplexArray],
        first: int,
    ) -> None:
        windows, healthy = cavity.windows, calibration.noise
        bandwidth, lead, noise = (
            cavity.bandwidth,
            calibration.lead_samples,
            healthy.coupler_noise / waves[0].level,
        )
        self.field = complex(np.mean([each.mean_field for each in waves]))
        (grid, decay_grid), on, block = grids, windows.on, windows.block

        def columns(
            now: ComplexArray, drive: ComplexArray, slope: ComplexArray, spots: ComplexArray
        ) -> ComplexArray:
            rest, offset = now
            return np.array(
                [
                    drive,
                    1j * drive,
                    slope,
                    offset,
                    1j * offset,
                    np.full_like(rest, -1),
                    *-spots,
                    rest,
                ]
            )

        now = grid.remainders(waves, bandwidth, lead)
        drive = grid._replace(coupling=0.0).remainders(waves, bandwidth, lead)[0] - now[0]
        slope = now[0] - grid.remainders(waves, bandwidth, lead + 1)[0]
        weak, count = np.mean(np.abs(now[1]) ** 2, axis=0), now.shape[-1]
        flattop, off = (windows.flattop - on) // block, (windows.off - on) // block
        rows = _with_field(weak, -((on - first) // block), (flattop + off) // 2)
        others = noise_weights(weights)
        white, walk = (
            each * weak for each in step_noise(noise, healthy.pickup_share, bandwidth, block)
        )
        # Each summary is less sure at its own edges, and where its channels disagree beyond noise.
        missed = block_means(
            np.array([w.pickup - w.port for w in waves]), on + block // 2, block, count
        )
        missed = uniform_filter1d(np.abs(weights @ missed) ** 2, 3, axis=-1) * weak
        edges = np.abs(tuning.EDGE_TIMING * weights @ slope) ** 2
        walks = walk + edges + np.maximum(0, missed - 2 * tuning.COVERAGE * walk)
        gate = gate_shares(count, on, block, windows.beam_on, windows.beam_off)
        self.whole = Stretch(
            columns(now, drive, slope, blind[0]),
            weights,
            others,
            white + 0 * walks,
            walks,
            gate,
            block,
        ).cut(rows)
        # The index of its first step among all, and its flattop.
        self.start = rows.start
        flattop = max(0, flattop - rows.start)
        self.flattop = slice(flattop, max(flattop + 1, off - 1 - rows.start))
        # The last steps before the flattop reach into it, where the beam may have begun.
        fill = max(0, flattop - 2)
        self.before_beam = fill - int(np.count_nonzero(self.whole.gate[:fill]))
        if 2 * self.before_beam >= fill:
            fill = self.before_beam
        else:
            # A beam that begins early in the fill is taken as steady to just into the flattop.
            # The drive steps there and the beam does not, which tells the two apart.
            fill = flattop + min(tuning.BLOCKS // 8, (self.flattop.stop - flattop) // 2)
        self.fill = self.whole._replace(gate=(gate * np.sqrt(weak))[rows]).cut(slice(fill))

        now = decay_grid.remainders(waves, bandwidth, lead)
        weak = np.mean(np.abs(now[1]) ** 2, axis=0)
        white, walk = (
            each * weak
            for each in step_noise(noise * healthy.pickup_share, 1.0, bandwidth, decay_grid.block)
        )
        decay = Stretch(
            columns(now, 0 * now[0], 0 * now[0], blind[1]),
            weights[:1],
            others,
            white[None],
            walk[None],
            0 * weak,
            decay_grid.block,
        )
        self.decay = decay.cut(_with_field(weak, 0, 0))
