"""The latest pulse as it arrived, the observer's traces through it, and the pulses before it."""

from estimator.model import CHANNELS
from ioc.pvs import CAVITY_PVS, HEADLINES, HISTORY_PULSES
from opi.markup import Element
from opi.screens.page import BELOW_BANNER, WIDTH, inside, page, panel, pv
from opi.screens.plots import curve
from opi.screens.style import GAP, Box
from opi.site import Site

__all__ = ["pulse"]

_PLOT_HEIGHT = 174


def pulse(site: Site) -> str:
    """pulse.bob"""
    with_drive = any(map(site.has_drive, site.cavities))
    channels = [name.upper() for name in CHANNELS if with_drive or name != "drive"]
    inputs = Box(GAP, BELOW_BANNER, WIDTH - 2 * GAP, 2 * _PLOT_HEIGHT + 42)
    observer = inputs._replace(y=inputs.bottom + GAP)
    widgets = [
        *panel(inputs, "The latest pulse, before calibration"),
        *_row(inputs, 0, [f"WF:{name}:AMP" for name in channels]),
        *_row(inputs, 1, [f"WF:{name}:PHASE" for name in channels]),
        *panel(observer, f"The observer, in that pulse and over the last {HISTORY_PULSES} pulses"),
        *_row(observer, 0, [f"WF:{name}" for name in HEADLINES]),
        *_row(observer, 1, [f"{name}:HISTORY" for name in HEADLINES]),
    ]
    return page(site, "Pulse", observer.bottom + GAP, widgets)


def _row(frame: Box, row: int, suffixes: list[str]) -> list[Element]:
    boxes = (
        inside(frame).part(0, row * _PLOT_HEIGHT, height=_PLOT_HEIGHT - 6).columns(len(suffixes))
    )
    plots = []
    for suffix, box in zip(suffixes, boxes, strict=True):
        record = CAVITY_PVS[suffix]
        title = record.description + (f" ({record.units})" if record.units else "")
        if suffix.startswith("WF:"):
            x_axis = f"Time ({CAVITY_PVS['WF:TIME'].units})", pv("WF:TIME")
        else:
            x_axis = "Pulse, oldest first", ""
        plots.append(curve(box, title, *x_axis, pv(suffix)))
    return plots
