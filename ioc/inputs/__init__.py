"""From input waveforms to whole pulses: subscribe, queue, match, and account for every loss."""

from llrfdiag.ioc.inputs.events import Cause, Matching, PulseLoss, ReceivedPulse
from llrfdiag.ioc.inputs.feed import Feed
from llrfdiag.ioc.inputs.receiver import InputReceiver

__all__ = ["Cause", "Feed", "InputReceiver", "Matching", "PulseLoss", "ReceivedPulse"]
