"""A received pulse together with its analysis."""

from typing import NamedTuple

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.ioc.inputs.events import ReceivedPulse


class Analysed(NamedTuple):
    """A pulse, and what it was analysed with. Without a calibration it has only the first three."""

    pulse: Pulse
    item: ReceivedPulse
    cavity: Cavity
    analyzer: Analyzer | None = None
    # The analyzer's from before this pulse.
    memory: bytes = b""
    diagnosis: Diagnosis | None = None
