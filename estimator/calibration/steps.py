"""The residual r of every pulse, and how each unknown of the calibration would move it.

Nearly all that a pulse says about the forward wave's scale is in its fill and around RF off, which
may be a few per cent of its length. So the grid is finer there than on the flattop.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from llrfdiag.estimator import tuning
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.jit import compiled
from llrfdiag.estimator.model import Cavity, ComplexArray, FloatArray, Windows
from llrfdiag.estimator.phasor import scaled
from llrfdiag.estimator.stages.fits.loss import fill_end
from llrfdiag.estimator.stages.waves import Waves

# The fill, the decay and the stretch before RF off each get about this many blocks, at the least.
_EDGE_BLOCKS = 24
# A load that jumps by this share of the field within a step is a beam's.
_LEAST_JUMP = 0.02


@compiled
def _over_steps(waves: ComplexArray, edges: NDArray[np.int_], out: ComplexArray) -> None:
    """Fill `out` [2, waves, steps] with how two block means of waves [waves, samples] change.

    They are that of the wave, and that of its running sum.
    """
    for row in range(len(waves)):
        running = mean = mean_sum = 0j
        for block in range(edges.size - 1):
            plain = summed = 0j
            for k in range(edges[block], edges[block + 1]):
                running += waves[row, k]
                plain += waves[row, k]
                summed += running
            each = 1 / (edges[block + 1] - edges[block])
            plain, summed = scaled(plain, each), scaled(summed, each)
            if block:
                out[0, row, block - 1], out[1, row, block - 1] = plain - mean, summed - mean_sum
            mean, mean_sum = plain, summed


class Grid(NamedTuple):
    """Blocks of samples. A step leads from one block's centre to the next."""

    # [blocks + 1], the first sample of each block, and the end of the last.
    edges: NDArray[np.int_]

    @classmethod
    def even(cls, windows: Windows, stop: int) -> "Grid":
        """That of the fits of a single pulse."""
        return cls(np.arange(windows.on, stop, windows.block))

    @classmethod
    def following(cls, windows: Windows, rf_end: int, stop: int) -> "Grid":
        """With short blocks in the fill and around the sample `rf_end`, up to the sample `stop`."""
        on, filled = windows.on, max(windows.on, fill_end(windows))
        early, late = (
            int(np.clip(samples // _EDGE_BLOCKS, 1, windows.block))
            for samples in (filled - on, stop - rf_end)
        )
        before = max(filled, rf_end - _EDGE_BLOCKS * late)
        zones = (on, filled, early), (filled, before, windows.block), (before, stop, late)
        starts = [
            np.linspace(first, last, round((last - first) / block), endpoint=False)
            for first, last, block in zones
        ]
        return cls(np.concatenate([*starts, [stop]]).round().astype(int))

    @property
    def centres(self) -> FloatArray:
        """Of each block, in samples."""
        return np.asarray((self.edges[:-1] + self.edges[1:] - 1) / 2)

    def over_steps(self, waves: NDArray[np.inexact], lead: float = 0.5) -> ComplexArray:
        """[2, ..., steps]: how the block means of waves [..., samples] change, and their integrals.

        For the integrals, the waves are moved earlier by `lead`.
        """
        rows = np.ascontiguousarray(waves, np.complex128).reshape(-1, waves.shape[-1])
        if rows.shape[1] < self.edges[-1]:
            raise ValueError("the waves end before the grid does")
        out = np.empty((2, len(rows), self.edges.size - 2), np.complex128)
        _over_steps(rows, self.edges, out)
        out[1] += (lead - 1) * out[0]
        return out.reshape(2, *waves.shape[:-1], -1)

    def means(self, waves: NDArray[np.inexact]) -> ComplexArray:
        """Of waves [..., samples] over each step, with `cavity_residual`'s triangular weights."""
        return np.asarray(self.over_steps(waves)[1] / np.diff(self.centres))

    def terms(self, waves: Sequence[Waves], bandwidth: float, lead: float) -> ComplexArray:
        """r, F / x, its change for one sample more of `lead`, and 1 / x: [4, pulses, steps].

        It is `cavity_residual` for blocks of unequal lengths, from the `waves` of each pulse.
        """
        field = np.array([each.pickup for each in waves])
        forward = np.array([each.forward for each in waves])
        (change, stored), (slope, drive) = self.over_steps(field), self.over_steps(forward, lead)
        rest = change * 0.5 / np.tanh(bandwidth / 2) + stored - drive
        ones = np.broadcast_to(np.diff(self.centres), rest.shape)
        # A record may be padded with zeros.
        stored = np.where(stored == 0, tuning.LEAST_NOISE**2, stored)
        return np.asarray(np.array([rest, drive, slope, ones]) * (1 / stored))


class Steps(NamedTuple):
    """The steps of a grid that have field enough. Each array's last axis counts them."""

    # [pulses, steps], the four `Grid.terms`.
    residual: ComplexArray
    drive: ComplexArray
    slope: ComplexArray
    per_field: ComplexArray
    # [directions, pulses, steps], how r moves along each of the coupler's `degeneracies`.
    degenerate: ComplexArray
    # The step's length, in the blocks of a single pulse's fits.
    widths: FloatArray
    # The noise of the running sum of one pulse's r times the width; see `smooth_fit`.
    white: FloatArray
    walk: FloatArray
    # The largest `bend` of `smooth_fit` that a cavity's detuning can have.
    softest: FloatArray
    # [pulses, steps], the pickup less the field at the coupler, over the field.
    missed: ComplexArray
    # The share of the step that lies within the configured beam gate.
    gate: FloatArray
    # Whether there may be beam in it, and whether it is on the flattop.
    beam: NDArray[np.bool_]
    flattop: NDArray[np.bool_]
    # Its number on the grid.
    number: NDArray[np.int_]

    def cut(self, rows: slice | NDArray[np.bool_]) -> "Steps":
        """Some of the steps."""
        return Steps._make(np.ascontiguousarray(each[..., rows]) for each in self)

    def of_mean(self) -> "Steps":
        """With the noise of the pulses' mean.

        That is less certain at its edges, and where its channels disagree beyond their noise.
        """
        count, widths = len(self.residual), self.widths
        walk = self.walk / count
        edges = np.abs(tuning.EDGE_TIMING * self.slope.mean(axis=0) * widths) ** 2
        missed = uniform_filter1d(np.abs(self.missed.mean(axis=0)) ** 2, 3) * widths**2
        # The mean of a curve over a block depends on its length, so the sum may jump with that.
        seams = np.abs(np.diff(widths, prepend=widths[0])) > widths / 4
        walk = edges + seams + np.maximum(walk, missed - tuning.SIGNIFICANCE * walk)
        return self._replace(white=self.white / count, walk=walk)


def _jumps(series: FloatArray) -> FloatArray:
    """By how much each change of a series [steps] differs from the changes around it."""
    change = np.diff(median_filter(series, 3), prepend=0)
    return np.asarray(np.abs(change - median_filter(change, 7)))


def _after_a_jump(terms: ComplexArray, weak: FloatArray, noise: FloatArray) -> NDArray[np.bool_]:
    """The steps from just before the load first jumps in a field fit for beam.

    A beam may begin a little before the configured flattop. `terms` are `Grid.terms`, `weak`
    [steps] is 1 / |x|^2, and `noise` [steps] the variance of one pulse's load.

    Until forward's scale is known, the load holds a share of F / x. Where a cavity fills within a
    few steps, that falls as abruptly as a beam begins, so what 1 / x explains is no jump.
    """
    loads, rise = terms[0].real, np.sqrt(weak)
    forward = np.abs(terms[1]).mean(axis=0) / rise
    jumps = _jumps(loads.mean(axis=0)) - forward * _jumps(rise)
    bar = np.maximum(_LEAST_JUMP, 2 * tuning.SIGNIFICANCE * np.sqrt(noise / len(loads)))
    found = (jumps > bar) & (weak * tuning.BEAM_FIELD**2 < 1)
    return np.asarray(np.cumsum(np.r_[found[2:], False, False]) > 0)


def make_steps(
    cavity: Cavity,
    calibration: Calibration,
    waves: Sequence[Waves],
    grid: Grid,
    degenerate: ComplexArray,
    data: tuple[int, int],
) -> Steps:
    """From each pulse's `waves` by the calibration so far. `cavity` has its half-bandwidth.

    degenerate [directions, pulses, steps] is on the `grid` of the whole pulse. `data` holds the
    first sample with data, and the first of the free decay.
    """
    windows, healthy, (first, free) = cavity.windows, calibration.noise, data
    terms = grid.terms(waves, cavity.bandwidth, calibration.lead_samples)
    weak, block = np.mean(np.abs(terms[-1]) ** 2, axis=0), windows.block
    noise = healthy.coupler_noise / waves[0].level
    widths, starts, ends = np.diff(grid.centres) / block, grid.edges[:-2], grid.edges[2:]
    white = (noise * healthy.pickup_share / (cavity.bandwidth * block)) ** 2
    sample = np.arange(grid.edges[-1])
    beam = (ends > fill_end(windows) - block) | _after_a_jump(
        terms, weak, white * weak / block / widths**3
    )
    gate = grid.means(
        ((sample >= windows.beam_on) & (sample < min(windows.beam_off, windows.off))) * 1.0
    ).real
    whole = Steps(
        residual=terms[0],
        drive=terms[1],
        slope=terms[2],
        per_field=terms[3],
        degenerate=degenerate,
        widths=widths,
        white=white * weak / np.diff(grid.edges)[1:],
        walk=noise**2 * weak * widths / block,
        softest=np.full(
            widths.size, (2 * np.pi * tuning.FASTEST_MODE_HZ * block * cavity.sample_period_s) ** 3
        ),
        missed=grid.means(np.array([each.pickup - each.port for each in waves])) * terms[-1],
        gate=gate,
        beam=beam & (starts < min(free, max(windows.off, windows.beam_off) + block)),
        flattop=(starts >= windows.flattop) & (ends <= windows.off),
        number=np.arange(widths.size),
    )
    usable = (weak * tuning.FREE_DECAY**2 < 1) & (starts >= first)
    gaps = np.flatnonzero(~np.r_[False, usable, False]) - 1
    middle = np.searchsorted(starts, (windows.flattop + windows.off) / 2)
    rows = slice(gaps[gaps < middle].max() + 1, gaps[gaps >= middle].min())
    return whole.cut(rows)
