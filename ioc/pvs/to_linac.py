"""The PVs of a cavity that the linac's process monitors, where that is not the cavity's own."""

from llrfdiag.ioc.pvs.kinds import Kind, Pv, text_pv

REPORT, TRIP, ANSWER, PULSES = (f"TO_LINAC:{it}" for it in ("REPORT", "TRIP", "ANSWER", "PULSES"))
# The most that one station gives to a post-mortem: eight pulses of 16384 samples in four channels.
MOST_PULSE_BYTES = 2**22 + 2**16
_LENGTH = 8192

TO_LINAC_PVS = (
    text_pv(REPORT, "For the linac: the last second", length=_LENGTH),
    text_pv(TRIP, "For the linac: the last trip", length=_LENGTH),
    text_pv(ANSWER, "For the linac: what it asked about", length=_LENGTH),
    # The first element says which request they are for.
    Pv(
        PULSES,
        Kind.INTEGERS,
        "For the linac: the pulses asked for",
        length=1 + MOST_PULSE_BYTES // 4,
    ),
)
