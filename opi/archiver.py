"""The list of PVs for the Archiver Appliance."""

from llrfdiag.ioc.pvs import CAVITY_PVS, IOC_PVS
from llrfdiag.ioc.pvs.linac import LINAC_PVS
from llrfdiag.opi.site import Site

# For a monitored PV the period only sizes a buffer: this, the least that the appliance takes, makes
# room for 101 samples in 10 s. However seldom a value is posted, each change of its severity is a
# sample too. Four arcs a second make 80 of those, beside the 10 means.
SAMPLING_PERIOD_S = 0.1


def archive_requests(site: Site) -> list[dict[str, str]]:
    """The body of an archivePV request. The appliance wants the period as a string."""
    groups = [(f"{name}:", site.used(CAVITY_PVS.values(), name)) for name in site.cavities]
    groups += [(site.linac_infix, list(LINAC_PVS.values()))] if site.linac_process else []
    groups += [(process.infix, list(IOC_PVS.values())) for process in site.processes]
    return [
        {
            "pv": f"{site.config.prefix}{infix}{record.suffix}",
            "samplingmethod": "MONITOR",
            "samplingperiod": str(SAMPLING_PERIOD_S),
        }
        for infix, records in groups
        for record in records
        if record.archived
    ]
