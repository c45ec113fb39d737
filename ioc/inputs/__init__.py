"""From input waveforms to whole pulses: subscribe, queue, match, and account for every loss."""

from ioc.inputs.events import Cause, Loss, Matching, Pulse
from ioc.inputs.feed import Feed
from ioc.inputs.receiver import Receiver

__all__ = ["Cause", "Feed", "Loss", "Matching", "Pulse", "Receiver"]
