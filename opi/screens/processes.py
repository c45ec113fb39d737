"""The IOC's processes: whether each runs, and reloading its configuration."""

from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import IOC_PVS
from llrfdiag.ioc.sharding import Share
from llrfdiag.opi.screens.formulas import choose, formula, is_valid, measured, severity
from llrfdiag.opi.screens.linac import BODY, linac_page
from llrfdiag.opi.screens.style import GAP, MUTED, RULE, WHITE, Box
from llrfdiag.opi.screens.widgets import RIGHT, label, lamp, paragraph, press, readback, rectangle
from llrfdiag.opi.site import Site

_LEAST_PITCH, _MOST_PITCH = 56, 220
_ABOUT = (
    "Reload makes a process read its configuration again. A cavity whose settings are unchanged "
    "loses no pulse, and a file with a mistake changes nothing. After adding or removing a cavity, "
    "export these screens and the alarm tree again."
)


def processes(site: Site) -> str:
    """processes.bob"""
    rows = BODY.part(0, 30)
    pitch = max(_LEAST_PITCH, min(_MOST_PITCH, rows.height // len(site.processes)))
    widgets = [label(BODY.part(0, 0, height=24), _ABOUT)]
    for index, process in enumerate(site.processes):
        widgets += _reload(rows.part(0, index * pitch, height=pitch - 6), process)
    bottom = max(BODY.bottom, rows.y + pitch * len(site.processes))
    return linac_page(site, "Processes", widgets, bottom)


def uptime(box: Box, process: Share) -> list[Element]:
    """The process's name, how long it has run, and its version."""
    heartbeat, version = (f"`{_pv(process, it)}`" for it in ("HEARTBEAT", "VERSION"))
    about = formula(choose((is_valid(heartbeat), f'"version "+{version}'), otherwise='"no answer"'))
    return [
        label(box.part(0, 0, 124), f"{_name(process)} up for", 12, False, RIGHT, MUTED),
        readback(box.part(128, 0, 76), measured(heartbeat), 12),
        readback(box.part(206, 0), about, 12),
    ]


def _reload(frame: Box, process: Share) -> list[Element]:
    name, outcome = _name(process), _pv(process, "RELOAD:TEXT")
    question = f"Reload {name}? Each cavity whose settings have changed is restarted."
    text = choose((is_valid(f"`{_pv(process, 'HEARTBEAT')}`"), f"`{outcome}`"), otherwise='""')
    well = frame.part(520, 4, frame.width - 524, frame.height - 8)
    return [
        rectangle(frame, WHITE, RULE),
        press(frame.part(GAP, 10, 180, 30), f"Reload {name}", _pv(process, "RELOAD"), question),
        *uptime(frame.part(200, 10, 310, 30), process),
        lamp(well, severity(f"`{outcome}`"), outcome, worded=False),
        paragraph(
            well.part(8, 6, well.width - 16, well.height - 12), formula(text), interactive=True
        ),
    ]


def _pv(process: Share, suffix: str) -> str:
    return f"$(P){process.infix}{IOC_PVS[suffix].suffix}"


def _name(process: Share) -> str:
    return process.infix.removesuffix(":").removesuffix(":IOC") or "IOC"
