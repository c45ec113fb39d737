"""The PVs of the linac as a whole, under <prefix>LINAC:."""

from collections.abc import Collection

from llrfdiag.bounds import MAX_CAVITIES
from llrfdiag.config.access import Role
from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.estimator.quantities import ALARMED, QUANTITIES
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.kinds import Kind, Pv, button_pv, enum_pv, text_pv

# The values that are shown along the linac, each as its mean over the last second.
ALONG = (*ALARMED, QUANTITIES["beam_phase_deg"])
REQUESTS, ADVICE = "TO_SHARDS:REQUESTS", "TO_SHARDS:ADVICE"
_STORY_LENGTH = 8192
# Room for a sentence of its own for every cavity.
_LONGEST_TO_SHARDS = 512 * MAX_CAVITIES


def _along(suffix: str, description: str, units: str = "", precision: int = 0) -> Pv:
    """An element for each cavity, in the beam's order. It is NaN where nothing is known."""
    return Pv(f"ALONG:{suffix}", Kind.ARRAY, description, units, precision, length=MAX_CAVITIES)


_PVS = (
    Pv("TRIP:FIRST", Kind.STRING, "The cavity that went first", archived=True),
    text_pv("TRIP:TEXT", "The last trip, in order", archived=True, length=_STORY_LENGTH),
    Pv("TRIP:TIME", Kind.STRING, "When the last trip began", archived=True),
    text_pv("TRIP:FILE", "The last post-mortem saved", archived=True),
    button_pv("CAPTURE", "Save a post-mortem now", "Capture", Role.OPERATE),
    text_pv("CAPTURE:TEXT", "How the last post-mortem went"),
    text_pv("COMMON:TEXT", "What has moved together", archived=True, length=_STORY_LENGTH),
    enum_pv("ALERT:COMMON", "A common cause, to annunciate"),
    Pv("BEAM:FIRST", Kind.STRING, "Where the beam's phase drift begins", archived=True),
    text_pv("BEAM:TEXT", "That drift, and what explains it", archived=True),
    Pv("MISSING", Kind.COUNT, "Stations that do not answer", archived=True),
    text_pv("MISSING:TEXT", "Which stations do not answer", archived=True),
    text_pv("EVENTS", "The latest events, newest first", length=_STORY_LENGTH),
    _along("POSITION", "Each cavity's place, from 1"),
    *(_along(it.pv, it.description, it.unit, it.precision) for it in ALONG),
    _along("LEAD", "Worst value against its minor limit", "%"),
    _along("TRIP:PULSE", "Last trip: pulses after the first"),
    _along("TRIP:TIME", "Last trip: time within that pulse", "us", 1),
    text_pv(REQUESTS, "For shards: the pulses that are wanted", length=_LONGEST_TO_SHARDS),
    text_pv(ADVICE, "For shards: what to add to the advice", length=_LONGEST_TO_SHARDS),
)
LINAC_PVS = {pv.suffix: pv for pv in _PVS}


def linac_infix(cavities: Collection[str]) -> str:
    """What stands between the prefix and the linac's suffixes, given every cavity's name.

    It is "LINAC:". Where a cavity has one of those PVs already, it is "LINAC:ALL:".
    """
    infix = f"{LINAC}:"
    taken = {f"{it}:{suffix}" for it in cavities if it.startswith(LINAC) for suffix in CAVITY_PVS}
    while any(infix + suffix in taken for suffix in LINAC_PVS):
        infix += "ALL:"
    return infix
