"""The analysis of one pulse, the same call live and offline. docs/method.md explains it."""

import cmath
import math

import numpy as np

from llrfdiag.estimator.calibration.design_matrix import low_pass
from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.calibration.skew import deskewed
from llrfdiag.estimator.faults.readings import Readings, report, report_decay
from llrfdiag.estimator.fits.amplifier import ForwardChain
from llrfdiag.estimator.fits.coupler import first_sample, fit_port, unmix
from llrfdiag.estimator.fits.load import LoadFit
from llrfdiag.estimator.fits.monitors import MonitorCheck
from llrfdiag.estimator.model import CHANNELS, Cavity, ComplexArray, Timing
from llrfdiag.estimator.observer.run import Tracker
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.screening.mixed import UNTESTED, KinshipTests, fit_echo, fit_turning
from llrfdiag.estimator.screening.pulse import (
    MIN_FLATTOP_SAMPLES,
    bad_input,
    screened,
    silence_floors,
)
from llrfdiag.estimator.screening.repeats import RepeatWatch

__all__ = ["Analyzer", "warm_up"]

_MIXED = "waveforms from different pulses, or a distorted channel"
_NOTABLE_RAD = math.radians(0.3)


class Analyzer:
    """Diagnoses one cavity's pulses, for one thread at a time.

    Each result depends on its own pulse alone, except that a frozen channel is noticed by
    comparison with the pulse before. `learning` is for the calibration, which reads all `kinship`.
    """

    def __init__(self, cavity: Cavity, calibration: Calibration, learning: bool = False) -> None:
        self.cavity = cavity
        self.calibration = calibration
        windows = cavity.windows
        self._bandwidth = bandwidth = calibration.half_bandwidth_hz * cavity.radians_per_hz
        self._floors = silence_floors(calibration.levels)
        self._repeats = RepeatWatch(windows.flattop)
        self._chain = ForwardChain(cavity, calibration)
        self._kinship = KinshipTests(cavity, calibration)
        self._load = LoadFit(cavity, calibration)
        self._tracker = Tracker(bandwidth, windows.off - windows.on, calibration.lead_samples)
        self._monitors = MonitorCheck(calibration)
        self._learning = learning

    def analyze(self, pulse: ComplexArray, traces: bool = False) -> Diagnosis:
        """Diagnose a pulse: pickup, forward, reflected and optionally drive, by samples."""
        readings = self.read(pulse, traces)
        if isinstance(readings, Diagnosis):
            return readings
        return report(self.cavity, self.calibration, readings, pulse.shape[1] if traces else 0)

    def read(self, pulse: ComplexArray, traces: bool = False) -> Readings | Diagnosis:
        """Run the fits and the observer, or give the verdict on a pulse that stops short of it."""
        usable = screened(self.cavity, pulse, self._floors)
        if isinstance(usable, Diagnosis):
            return usable
        frozen = self._repeats.frozen_channel(usable)
        if frozen >= 0:
            return bad_input(f"{CHANNELS[frozen]} is frozen: it repeats the previous pulse")
        calibration = self.calibration
        pulse = deskewed(usable, calibration.pickup_taps)
        on, flattop, off, _, _, end, block = self.cavity.windows
        on = first_sample(pulse, on, flattop)

        fit = fit_port(pulse, on, end, block)
        residual, white = fit[2:4]
        verdict = self._monitors.apart(fit, (min(end, pulse.shape[1]) - on) // block)
        if verdict is None:
            miss = f"forward and reflected miss the pickup by {residual:.1%}"
            return bad_input(f"{miss}: {_MIXED}")
        monitors, resolved = verdict

        (f0, f1), (x0, x1) = calibration.forward_mix, calibration.field_mix
        undo = cmath.exp(-monitors)
        waves = np.empty((4, pulse.shape[1]), np.complex128)
        mix = (f0, f1 * undo, x0, x1 * undo)
        ended, receiver, level = unmix(pulse, mix, on, flattop, off, waves)
        if not (level > 0 and abs(receiver) > 0):
            return bad_input("there is no field where timing_s puts the flattop")
        # The residual holds the noise of three channels, in two parts each.
        noise = white * math.sqrt(block / 6)
        decay = self._load.decay(waves, (on, ended), noise)
        short = ended < off - block and ended < pulse.shape[1]
        stop = ended - block if short else min(ended, off)
        remark = f"RF ended early, at sample {ended} of {off}" if short else ""
        if stop < flattop + max(MIN_FLATTOP_SAMPLES, 2 * block):
            why = remark or "the record ends where the flattop begins"
            return report_decay(self.cavity, calibration, decay, f"no flattop: {why}")

        chain = self._chain.compare(pulse, waves, level, (on, stop), white)
        # An arc drives the amplifier far out of its known range, and must not be thrown away.
        arcing = abs(decay.loss / self._bandwidth - 1) > 0.1
        if chain.foreign and not arcing:
            return bad_input(f"{chain.why_unknown}: {_MIXED}")
        kinship = UNTESTED
        moved = (
            abs(cmath.log(receiver) - calibration.receiver_zero) + abs(monitors),
            abs(complex(chain.gain, chain.phase) - calibration.forward_zero),
        )
        # Only a pulse that would move something is held to these tests, which hardware with a
        # slipping clock might fail.
        if self._learning or moved[0] > _NOTABLE_RAD or moved[1] > _NOTABLE_RAD:
            kinship = self._kinship.test(waves, chain, (stop, ended), noise)
            doubt = self._kinship.doubt(kinship, chain, moved, white)
            if doubt and not (self._learning or arcing):
                return bad_input(f"{doubt}: {_MIXED}")
        beam = self._load.beam(waves, (on, ended), noise, decay)
        means, lines, states = self._tracker.run(
            waves, chain.ratio, beam.coupling, beam.phasor, beam.gate, (flattop, stop), traces
        )
        field = complex(waves[0, (beam.gate[0] + beam.gate[1]) // 2]) if beam.phasor else 1
        return Readings(
            monitors, resolved, receiver, chain, decay, beam, field, means, lines, states, stop,
            remark, kinship,
        )  # fmt: skip


def warm_up() -> None:
    """Load or compile the machine code, so that no real pulse has to wait for it."""
    cavity = Cavity(8e3, 1.0, 1e-6, Timing(0, 100e-6, 300e-6, 150e-6, 300e-6))
    sample = np.arange(400)
    forward = np.where(sample < 300, 1 + 0j, 0)
    # The wrong bandwidth and a stray beam reach the fits that healthy pulses do not need.
    field = np.convolve(forward - 0.03 * (abs(sample - 200) < 25), 0.06 * 0.94**sample)[:400]
    pulse = np.array([field, forward, forward - field, forward])
    Analyzer(cavity, Calibration.identity(cavity)).analyze(pulse)
    low_pass(pulse, 0.5)
    fit_echo(pulse, 1j, 1.0, 0, 2)
    fit_turning(pulse, 0, 2)
