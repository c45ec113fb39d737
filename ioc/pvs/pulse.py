"""The PVs that show single pulses, sample by sample."""

import enum
import itertools
from collections.abc import Iterable

from llrfdiag.config.access import Role
from llrfdiag.estimator.blame_curves import MOST_POINTS
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.ioc.pvs.kinds import Kind, Pv, button_pv, text_pv
from llrfdiag.ioc.pvs.values import HEADLINES, VALUE_PVS

# As 32-bit floats they fit the 16384 bytes that every Channel Access client accepts.
WAVEFORM_POINTS = 4000


# The prefixes of the two pulses that are compared: the one on show, and the last fault's.
SHOWN, AT_FAULT = "PULSE", "FAULT:PULSE"
# What is served of each of their channels: the ending, the words and the units.
_COMPARED = (
    ("AMP", "amplitude", ""),
    ("AMP:REF", "amplitude, baseline", ""),
    ("AMP:DIFF", "amplitude difference", "%"),
    ("PHASE", "phase", "deg"),
    ("PHASE:REF", "phase, baseline", "deg"),
    ("PHASE:DIFF", "phase difference", "deg"),
)
# The values that are also served sample by sample.
TRACED = (*HEADLINES, "HALF_BW")
_TRACED = [pv for pv in VALUE_PVS if pv.suffix in TRACED]


class Showing(enum.StrEnum):
    """The states of PULSE:STATE, in order."""

    LIVE = "Live"
    FROZEN = "Frozen"
    STOPPED = "No pulses"


def _waveform(suffix: str, description: str, units: str, precision: int = 3, value: str = "") -> Pv:
    return Pv(suffix, Kind.ARRAY, description, units, precision, (), value, length=WAVEFORM_POINTS)


def _channels(head: str, parts: Iterable[tuple[str, str, str]]) -> list[Pv]:
    arrays = [
        _waveform(f"{head}:{channel.upper()}:{part}", f"{channel.capitalize()} {words}", units)
        for channel, (part, words, units) in itertools.product(CHANNELS, parts)
    ]
    return [_waveform(f"{head}:TIME", "Time from sample 0", "us"), *arrays]


def _trace(head: str, pv: Pv, value: str = "") -> Pv:
    about = f"{pv.description.removesuffix(' from the decay')} in the pulse"
    return _waveform(f"{head}:{pv.suffix}", about, pv.units, pv.precision, value)


def _why(head: str) -> list[Pv]:
    """The comparison that decided the fault. Its units vary, so texts name them."""

    def array(ending: str, about: str, units: str = "") -> Pv:
        return Pv(f"{head}:WHY:{ending}", Kind.ARRAY, about, units, 3, length=MOST_POINTS)

    return [
        text_pv(f"{head}:WHY:TEXT", "The value that is blamed", length=200),
        text_pv(f"{head}:WHY:TITLE", "What is compared to find it", length=300),
        array("TIME", "Time of the comparison's points", "us"),
        array("MEASURED", "The curve that was measured"),
        array("EXPECTED", "That curve, were the part healthy"),
        array("GAP", "How far the two part"),
        array("LIMIT", "The minor limit of that gap"),
        *(
            text_pv(f"{head}:WHY:{it}:TEXT", f"What WHY:{it} is", length=80)
            for it in ("MEASURED", "EXPECTED", "GAP")
        ),
    ]


PULSE_PVS = (
    *_channels("WF", (part for part in _COMPARED if ":" not in part[0])),
    *(_trace("WF", pv, pv.value) for pv in _TRACED),
    Pv(
        "PULSE:STATE",
        Kind.ENUM,
        "Whether PULSE: follows the pulses",
        states=tuple(map(str, Showing)),
    ),
    button_pv("PULSE:FREEZE", "Keep the pulse that is on show", "Freeze", Role.OPERATE),
    button_pv("PULSE:RESUME", "Follow the pulses again", "Resume", Role.OPERATE),
    text_pv("PULSE:TEXT", "That pulse's time, and its baseline"),
    *_channels(SHOWN, _COMPARED),
    *(_trace(SHOWN, pv) for pv in _TRACED),
    *_why(SHOWN),
    text_pv("FAULT:PULSE:TEXT", "Last fault's pulse, and its baseline"),
    *_channels(AT_FAULT, _COMPARED),
    *(_trace(AT_FAULT, pv) for pv in _TRACED),
    *_why(AT_FAULT),
)
