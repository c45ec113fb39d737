"""The PVs of the latest loss of loaded Q that began within a pulse, and the counts of losses."""

from llrfdiag.ioc.pvs.kinds import Kind, Pv, enum_pv, text_pv

# The states of LOSS_KIND.
LOSS_KINDS = ("None", "Arc", "Quench", "Unknown")

LOSS_PVS = (
    Pv("LOSS_ONSET", Kind.FLOAT, "When in its pulse the last loss began", "us", 1, archived=True),
    Pv("LOSS_ONSET:SIGMA", Kind.FLOAT, "That time's uncertainty", "us", 1, archived=True),
    enum_pv("LOSS_KIND", "What that loss was", LOSS_KINDS),
    text_pv("LOSS_ONSET:TEXT", "That loss in words, with its date", length=200),
    Pv("QUENCHES", Kind.COUNT, "Quenches since the history began", archived=True),
    Pv("LOSSES", Kind.COUNT, "Lasting losses of neither kind", archived=True),
)
