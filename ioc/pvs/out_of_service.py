"""The PVs that take a station out of service, and say who did, why and until when."""

from llrfdiag.config.access import Role
from llrfdiag.ioc.pvs.kinds import Kind, Pv, text_pv

SERVICE_PVS = (
    Pv(
        "SERVICE",
        Kind.SWITCH,
        "Out of service: it annunciates nothing",
        states=("In service", "Out of service"),
        archived=True,
        role=Role.OPERATE,
    ),
    Pv("SERVICE:TEXT", Kind.TEXT, "Why it is out of service", length=256, role=Role.OPERATE),
    Pv("SERVICE:HOURS", Kind.SETTING, "For how long at most", "h", 1, role=Role.OPERATE),
    text_pv("SERVICE:WHO", "Who took it out of service", length=100),
    Pv("SERVICE:UNTIL", Kind.STRING, "When it returns to service by itself"),
)
