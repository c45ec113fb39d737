"""The list of PVs for the Archiver Appliance."""

from collections.abc import Iterable

from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs.linac import LINAC_PVS
from llrfdiag.opi.site import Site

# For a monitored PV the period only sizes a buffer: this, the least that the appliance takes, makes
# room for 101 samples in 10 s. However seldom a value is posted, each change of its severity is a
# sample too. Four arcs a second make 80 of those, beside the 10 means.
SAMPLING_PERIOD_S = 0.1


def archive_scheme(site: Site) -> str:
    """What tells the appliance a PV's protocol. Only Channel Access has events for an archiver."""
    return "ca://" if "ca" in site.config.protocols else "pva://"


def archived_pvs(site: Site) -> list[str]:
    """Their names, without a protocol."""
    groups = [(f"{name}:", site.used(CAVITY_PVS.values(), name)) for name in site.cavities]
    groups += [(site.linac_infix, list(LINAC_PVS.values()))] if site.linac_process else []
    groups += [(process.infix, list(IOC_PVS.values())) for process in site.processes]
    return [
        f"{site.config.prefix}{infix}{record.suffix}"
        for infix, records in groups
        for record in records
        if record.archived
    ]


def archive_requests(pvs: Iterable[str], scheme: str) -> list[dict[str, str]]:
    """The body of an archivePV request. The appliance wants the period as a string."""
    return [
        {"pv": scheme + pv, "samplingmethod": "MONITOR", "samplingperiod": str(SAMPLING_PERIOD_S)}
        for pv in pvs
    ]
