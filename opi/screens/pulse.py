"""The latest pulse as it arrived, and the observer's traces through it."""

from llrfdiag.estimator.model import CHANNELS
from llrfdiag.ioc.pvs import CAVITY_PVS, HEADLINES
from llrfdiag.opi.markup import Element
from llrfdiag.opi.screens.page import BELOW_BANNER, WIDTH, inside, page, panel, pv
from llrfdiag.opi.screens.plots import curve
from llrfdiag.opi.screens.style import GAP, Box
from llrfdiag.opi.site import Site

__all__ = ["pulse"]

_PLOT_HEIGHT = 216
# Phase is noise outside the pulse, which would make an automatic scale jump.
_FULL_CIRCLE = {"autoscale": False, "minimum": -200, "maximum": 200}


def pulse(site: Site) -> str:
    """pulse.bob"""
    with_drive = any(map(site.has_drive, site.cavities))
    channels = [name.upper() for name in CHANNELS if with_drive or name != "drive"]
    inputs = Box(GAP, BELOW_BANNER, WIDTH - 2 * GAP, 2 * _PLOT_HEIGHT + 42)
    observer = inputs._replace(y=inputs.bottom + GAP, height=_PLOT_HEIGHT + 42)
    widgets = [
        *panel(inputs, "The latest pulse, before calibration"),
        *_row(inputs, 0, [f"WF:{name}:AMP" for name in channels]),
        *_row(inputs, 1, [f"WF:{name}:PHASE" for name in channels], **_FULL_CIRCLE),
        *panel(observer, "The observer's traces"),
        *_row(observer, 0, [f"WF:{name}" for name in HEADLINES]),
    ]
    return page(site, "Pulse", observer.bottom + GAP, widgets)


def _row(frame: Box, row: int, suffixes: list[str], **y_axis: object) -> list[Element]:
    boxes = inside(frame).part(0, row * _PLOT_HEIGHT, height=_PLOT_HEIGHT - 6)
    x_title = f"Time ({CAVITY_PVS['WF:TIME'].units})"
    plots = []
    for suffix, box in zip(suffixes, boxes.columns(len(suffixes)), strict=True):
        record = CAVITY_PVS[suffix]
        title = record.description + (f" ({record.units})" if record.units else "")
        plots.append(curve(box, title, x_title, pv("WF:TIME"), pv(suffix), **y_axis))
    return plots
