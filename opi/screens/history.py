"""The Data Browser file of a cavity's archived values, and the screen that embeds it."""

from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.opi.markup import document, element
from llrfdiag.opi.screens.formulas import pv
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.plots import last_minute
from llrfdiag.opi.screens.style import GAP, INK, Rgb, colour
from llrfdiag.opi.screens.widgets import widget
from llrfdiag.opi.site import Site


def history(site: Site) -> str:
    """history.bob"""
    frame = BODY.part(0, 0, 1140)
    plot = widget("databrowser", "History", inside(frame), file="history.plt", show_toolbar=True)
    title = "Mean, least and most of each second: live, and from the archiver if Phoebus has one"
    widgets = [*panel(frame, title), plot]
    beside = BODY.part(frame.width + GAP, 0).rows(len(HEADLINES))
    for suffix, box in zip(HEADLINES, beside, strict=True):
        widgets += panel(box, f"{CAVITY_PVS[suffix].description}, with its minor limits")
        widgets.append(last_minute(inside(box), pv(suffix), CAVITY_PVS[suffix].units))
    return page(site, "History", widgets)


def data_browser(site: Site) -> str:
    """history.plt, for the cavity in the macros or else the first."""
    cavity = f"$(P={site.config.prefix})$(C={site.cavities[0]}):"
    # Here colour tells the values apart, in hues that no alarm has.
    colours = (INK, (0, 94, 184), (0, 128, 112))
    units = list(dict.fromkeys(CAVITY_PVS[suffix].units for suffix in HEADLINES))
    scale = {"min": -1, "max": 1, "autoscale": True, "color": colour(INK).attrib}
    naming = {"use_axis_name": True, "use_trace_names": False}
    axes = [
        element("axis", visible=True, name=name, right=index > 0, **naming, **scale)
        for index, name in enumerate(units)
    ]
    items = [
        _item(cavity, f"{suffix}:{part}", units.index(CAVITY_PVS[suffix].units), rgb)
        for part in ("MIN", "MAX", "MEAN")
        for suffix, rgb in zip(HEADLINES, colours, strict=True)
    ]
    root = element(
        "databrowser",
        show_toolbar=True,
        show_legend=True,
        save_changes=False,
        scroll=True,
        update_period=1,
        start="-5 minutes",
        end="now",
        archive_rescale="NONE",
        axes=axes,
        pvlist=items,
    )
    return document(root)


def _item(cavity: str, suffix: str, axis: int, rgb: Rgb) -> Element:
    is_mean = suffix.endswith(":MEAN")
    pale = tuple((level + 255) // 2 for level in rgb)
    return element(
        "pv",
        display_name=CAVITY_PVS[suffix].description,
        visible=True,
        name=cavity + suffix,
        axis=axis,
        color=colour(rgb if is_mean else pale).attrib,
        trace_type="AREA",
        linewidth=2 if is_mean else 1,
        request="OPTIMIZED",
    )
