"""The PVs of the IOC's process itself."""

from llrfdiag.config.access import Role
from llrfdiag.ioc.pvs.kinds import Kind, Pv, button_pv, enum_pv, text_pv

# With the names, record types and units of the iocStats module, so that a site's screens fit.
_IOC_STATS = (
    Pv("STARTTOD", Kind.STRING, "Local time at which the IOC started"),
    Pv("TOD", Kind.STRING, "Local time on the IOC's host"),
    Pv("UPTIME", Kind.STRING, "Time since the IOC started"),
    Pv("HOSTNAME", Kind.STRING, "Name of the host"),
    Pv("KERNEL_VERS", Kind.STRING, "Operating system of the host"),
    Pv("EPICS_VERS", Kind.STRING, "Library behind the CA server"),
    Pv("ENGINEER", Kind.STRING, "The environment variable ENGINEER"),
    Pv("LOCATION", Kind.STRING, "The environment variable LOCATION"),
    text_pv("APP_DIR", "Folder in which the IOC was started"),
    text_pv("ST_SCRIPT", "Path of the configuration"),
    Pv("PROCESS_ID", Kind.FLOAT, "Id of the process"),
    Pv("PARENT_ID", Kind.FLOAT, "Id of the process that started it"),
    Pv("RECORD_CNT", Kind.FLOAT, "Records served"),
    Pv("CA_CLNT_CNT", Kind.FLOAT, "Channel Access clients"),
    Pv("CA_CONN_CNT", Kind.FLOAT, "Channels that those clients have open"),
    Pv("CPU_CNT", Kind.FLOAT, "Cores of the host"),
    Pv("IOC_CPU_LOAD", Kind.FLOAT, "Share of all cores used by the IOC", "%", 1),
    Pv("SYS_CPU_LOAD", Kind.FLOAT, "Share of all cores in use on the host", "%", 1),
    Pv("MEM_USED", Kind.FLOAT, "Resident memory of the IOC", "byte"),
    Pv("MEM_FREE", Kind.FLOAT, "Memory available on the host", "byte"),
    Pv("MEM_MAX", Kind.FLOAT, "All memory of the host", "byte"),
    Pv("FD_CNT", Kind.FLOAT, "Open files and sockets"),
    Pv("FD_MAX", Kind.FLOAT, "Limit on open files and sockets"),
    Pv("FD_FREE", Kind.FLOAT, "Files and sockets that can still open"),
)

PROCESS_PVS = (
    Pv("HEARTBEAT", Kind.COUNT, "Seconds since the IOC started", "s"),
    Pv("VERSION", Kind.STRING, "Version of llrfdiag"),
    enum_pv("ALARM", "Worst alarm of this IOC's cavities"),
    button_pv("RELOAD", "Read the configuration again", "Reload", Role.CALIBRATE),
    text_pv("RELOAD:TEXT", "How the last reload went", length=4096),
    *_IOC_STATS,
)
