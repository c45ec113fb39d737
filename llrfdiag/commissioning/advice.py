"""The remedy for each reason that states only what was seen, as the IOC's short texts do."""

import re

__all__ = ["with_remedy"]

_REMEDIES = {
    "RF is off": "Try again while the RF is pulsing",
    "RF is commanded, but": "Try again when no interlock holds the RF off",
    "(pickup|forward|reflected|reference) is dead": "Check that channel's name, cable and receiver",
    "drive is (dead|zero)": "Name the waveform that goes to the DAC, or do without drive",
    "frozen": "Check that the source fills that waveform anew at each pulse",
    "is clipped": "Lower that channel's signal level",
    "is (NaN|infinite)": "Have the source give a number for every sample while RF is on",
    "samples of flattop": "Make timing_s.flattop earlier",
    "no field where": "Move timing_s.flattop to where the pickup has its field",
    "no transient": "Let the record hold the fill and the decay",
    "no decay|decayed freely|record is too short": "Lengthen the record past the end of RF",
    "too short or too noisy": "Lengthen the record, or raise the pickup's signal level",
    "collapsed|no flattop|changed while": "Try again while the station runs steadily",
    "from different pulses": "Check the timestamps, and that no receiver is overdriven",
    "unequal lengths": "Have the source give every measured waveform one length",
    "past the limit": "Have the source shorten or decimate the waveform",
    "not a multiple|not a waveform|not hold numbers|is empty": (
        "Name the records that hold the pulse, each under the key of its form"
    ),
}


def with_remedy(reason: str) -> str:
    """A reason, or several joined by semicolons. One with a second sentence has its remedy."""
    if ". " in reason:
        return reason
    remedies = [remedy for seen, remedy in _REMEDIES.items() if re.search(seen, reason)]
    return ". ".join([reason, *remedies])
