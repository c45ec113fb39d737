"""A simulated station with the analysis attached, calibrated as a user's would be."""

import numpy as np

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import CALIBRATION_PULSES, calibrate
from llrfdiag.estimator.supervision.limits import faults, judge, symmetric_limits
from llrfdiag.hwsim.settings import (
    IDEAL,
    PAPER_CAVITY,
    SUPERCONDUCTING_CAVITY,
    SUPERCONDUCTING_MECHANICS,
)
from llrfdiag.hwsim.station import REFERENCE, SimulatedStation

HEADLINES = ("detuning_hz", "forward_drift_deg", "receiver_drift_deg")
# The arguments of `Bench` for the superconducting cavity.
SUPERCONDUCTING = {
    "cavity": SUPERCONDUCTING_CAVITY,
    "mechanics": SUPERCONDUCTING_MECHANICS,
    "samples": 2000,
    "repetition_hz": 10,
}


class Bench:
    """The ideal plant gets the identity calibration, and any other calibrates from `pulses`."""

    def __init__(
        self, cavity=PAPER_CAVITY, channels=4, operation=None, pulses=CALIBRATION_PULSES, **settings
    ):
        self.station = SimulatedStation(cavity=cavity, reference=channels > REFERENCE, **settings)
        self.cavity, self.channels = cavity, channels
        self.limits = symmetric_limits(cavity.half_bandwidth_hz)
        self.calibration, self.zero = Calibration.identity(cavity), np.zeros(3)
        if settings.get("hardware", IDEAL) is not IDEAL:
            self.station.operate(**(operation or {}))
            taken = [self.station.next_pulse() for _ in range(pulses)]
            self.calibration = calibrate(cavity, [pulse[:channels] for pulse, _ in taken])
            # A calibration makes the drifts of its own pulses the zero.
            self.zero[1:] = np.mean([_headlines(truth)[1:] for _, truth in taken], axis=0)
        self.analyzer = Analyzer(cavity, self.calibration)

    def next(self):
        """The next pulse's diagnosis, judged against `limits`, and its truth."""
        pulse, truth = self.station.next_pulse()
        return judge(self.analyzer.analyze(pulse[: self.channels]), self.limits), truth

    def faults(self, diagnosis):
        """The parts that a diagnosis blames, once it is judged against `limits`."""
        return faults(judge(diagnosis, self.limits), self.limits)

    def errors(self, pulses, seed=0):
        """Errors of the headline values, with all three faults drawn anew for each pulse.

        Also returns which pulses had beam.
        """
        rng = np.random.default_rng(seed)
        reach = (0.2 * self.cavity.half_bandwidth_hz, 5, 5)
        errors, beam = [], []
        for _ in range(pulses):
            self.station.inject(**dict(zip(HEADLINES, rng.uniform(-1, 1, 3) * reach, strict=True)))
            diagnosis, truth = self.next()
            errors.append(_headlines(diagnosis) - _headlines(truth) + self.zero)
            beam.append(truth.beam_loading > 0)
        return np.array(errors), np.array(beam)


def _headlines(source):
    return np.array([getattr(source, name) for name in HEADLINES])


def rms(errors):
    """NaN if any value was unknown."""
    return np.sqrt(np.mean(np.square(errors), axis=0))
