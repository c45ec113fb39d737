"""A received pulse together with its analysis."""

from typing import NamedTuple

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.ioc.inputs.events import ReceivedPulse


class Analysed(NamedTuple):
    """A pulse, and what it was analysed with. The last three are None without a calibration."""

    pulse: Pulse
    item: ReceivedPulse
    cavity: Cavity
    analyzer: Analyzer | None = None
    # The beam's phase as it was known before this pulse, as `Analyzer.tracked_numbers`.
    beam: tuple[float, ...] | None = None
    diagnosis: Diagnosis | None = None
