"""Received pulses together with their analysis."""

from collections.abc import Sequence
from typing import NamedTuple

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.averages import Pulses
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


class PulseRun(NamedTuple):
    """Consecutive pulses of one timing and one calibration, without their decoded samples."""

    cavity: Cavity
    analyzer: Analyzer | None
    items: Sequence[ReceivedPulse]
    times_ns: Sequence[int]
    memories: Sequence[bytes]
    # What the alarms take of them. Several pulses in a run are all OK, and none was cut.
    judged: Pulses
