"""The PVs of the latest loss of loaded Q that began within a pulse, of trips, and their counts."""

from llrfdiag.estimator.trips import TripCause
from llrfdiag.ioc.pvs.kinds import Kind, Pv, enum_pv, text_pv

# The states of LOSS_KIND.
LOSS_KINDS = ("None", "Arc", "Quench", "Unknown")
# The states of TRIPS:CAUSE, whose numbers are `CAUSE_NUMBER`.
TRIP_CAUSES = ("None", *(cause.replace("_", " ").capitalize() for cause in TripCause))

LOSS_PVS = (
    Pv("LOSS_ONSET", Kind.FLOAT, "When in its pulse the last loss began", "us", 1, archived=True),
    Pv("LOSS_ONSET:SIGMA", Kind.FLOAT, "That time's uncertainty", "us", 1, archived=True),
    enum_pv("LOSS_KIND", "What that loss was", LOSS_KINDS),
    text_pv("LOSS_ONSET:TEXT", "That loss in words, with its date", length=200),
    Pv("QUENCHES", Kind.COUNT, "Quenches since the history began", archived=True),
    Pv("LOSSES", Kind.COUNT, "Lasting losses of neither kind", archived=True),
    Pv("RF_END", Kind.FLOAT, "When in the pulse the RF ended", "us", 1, archived=True),
    Pv("RF_END:SIGMA", Kind.FLOAT, "That time's uncertainty", "us", 1),
    Pv("TRIPS", Kind.COUNT, "Trips since the history began", archived=True),
    enum_pv("TRIPS:CAUSE", "What came before the last trip", TRIP_CAUSES),
    text_pv("TRIPS:TEXT", "That trip in words, with its date", archived=True),
)
