"""From input waveforms to whole pulses: subscribe, queue, match, and account for every loss."""

from llrfdiag.ioc.inputs.events import Cause, Loss, Matching, Pulse
from llrfdiag.ioc.inputs.feed import Feed
from llrfdiag.ioc.inputs.receiver import Receiver

__all__ = ["Cause", "Feed", "Loss", "Matching", "Pulse", "Receiver"]
