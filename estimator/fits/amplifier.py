"""The forward wave against its reference: the command, or a stretch where the command repeats."""

import cmath
import math
from typing import NamedTuple

from llrfdiag.estimator.calibration.record import Calibration, DriveChain
from llrfdiag.estimator.fits.drive import compare_drive, expect_forward
from llrfdiag.estimator.fits.open_loop import apart_from_setpoint, window_mean
from llrfdiag.estimator.model import DRIVE, PICKUP, Cavity, ComplexArray, Windows

__all__ = ["Comparison", "ForwardChain", "expect"]

_NEITHER = "forward drift needs the drive waveform or open_loop_s"


class Comparison(NamedTuple):
    """Gain in nepers and phase in radians, or NaN with the reason."""

    gain: float
    phase: float
    why_unknown: str = ""
    # What turns the expected wave onto the measured one; 0 if there is no expected wave.
    ratio: complex = 0j
    # How much gain (real) and phase (imaginary) the amplifier's compression could account for.
    doubt: complex = 0j
    misfit: float = 0.0
    # The command does not belong to this forward wave.
    foreign: bool = False


def _unknown(why: str) -> Comparison:
    return Comparison(math.nan, math.nan, why)


def expect(chain: DriveChain, windows: Windows, command: ComplexArray, out: ComplexArray) -> None:
    """Fill `out` with the forward wave that the command should give, over the chain's gain."""
    # A cubic runs wild far beyond what it was fitted to, so the gain is held there.
    top_power = max(4.0, chain.known_power[1] + 1)
    expect_forward(
        command, chain.level, chain.delay_samples, chain.lag_samples, chain.compression,
        top_power, chain.droop, windows.on, windows.off, out,
    )  # fmt: skip


class ForwardChain:
    """Works on the waves of `unmix`, and fills their last row with the expected forward wave."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._cavity = cavity
        self._calibration = calibration

    def compare(
        self,
        pulse: ComplexArray,
        waves: ComplexArray,
        level: float,
        span: tuple[int, int],
        noise: float,
    ) -> Comparison:
        """`level` is what `unmix` divided by, and `noise` is per block.

        `span` runs from the first sample with data to the end of the flattop.
        """
        on, stop = span
        chain, windows = self._calibration.drive, self._cavity.windows
        if chain is None or len(pulse) <= DRIVE:
            waves[DRIVE] = 0
            return self._open_loop(pulse, waves, level, stop)
        expect(chain, windows, pulse[DRIVE], waves[DRIVE])
        ratio, gain, doubt, misfit = compare_drive(
            waves, (on, windows.flattop, stop), windows.block, chain.known_power,
            chain.doubt,
        )  # fmt: skip
        if not misfit < max(0.015, 4 * chain.misfit) + 3 * noise or not ratio:
            return _unknown("forward does not follow the drive")._replace(foreign=True)
        gain += math.log(level / abs(chain.gain))
        return Comparison(gain, cmath.phase(ratio / chain.gain), "", ratio, doubt, misfit)

    def _open_loop(
        self, pulse: ComplexArray, waves: ComplexArray, level: float, stop: int
    ) -> Comparison:
        cavity, calibration = self._cavity, self._calibration
        if cavity.open_loop_s is None:
            without = "the calibration was made without the drive waveform"
            return _unknown(without if len(pulse) > DRIVE else _NEITHER)
        if calibration.open_loop_forward is None:
            return _unknown("the calibration was made without open_loop_s")
        mean = window_mean(cavity, waves[1], cavity.open_loop_s)
        if cavity.sample(cavity.open_loop_s[1]) > stop + cavity.windows.block or abs(mean) < 1e-3:
            return _unknown("there is no RF throughout open_loop_s")
        drift = cmath.log(mean * level / calibration.open_loop_forward)
        if not calibration.pulses:
            why = "the identity calibration does not know the open-loop command's amplitude"
            return Comparison(math.nan, drift.imag, why)
        if calibration.setpoint is None:
            return Comparison(drift.real, drift.imag)
        pickup = complex(pulse[PICKUP, cavity.windows.flattop : stop].mean())
        gain, phase = apart_from_setpoint(drift, pickup / calibration.setpoint or 1)
        why = "the setpoint has changed since the calibration, and so may the open-loop command"
        return Comparison(gain, phase, why)
