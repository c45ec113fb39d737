"""Microphonics: the detuning's spectrum with its lines, and its swing within a pulse."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.ioc.pvs.microphonics import LINES
from llrfdiag.ioc.pvs.pulse import SHOWN
from llrfdiag.ioc.pvs.values import HISTORY_PULSES
from llrfdiag.opi.screens.formulas import measured, pv, term, while_reached
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.plots import curve, each_pulse, trace
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import RIGHT, label, readback
from llrfdiag.opi.site import Site


def microphonics(site: Site) -> str:
    """microphonics.bob"""
    spectrum = BODY.part(0, 0, 1020, 420)
    lines = BODY.part(spectrum.width + GAP, 0, height=236)
    words = lines.part(0, lines.height + GAP, height=260)
    history, within = BODY.part(0, spectrum.height + GAP, spectrum.width).columns(2)
    swing = BODY.part(spectrum.width + GAP, words.bottom + GAP - BODY.y)
    peaks = trace(pv("DETUNING:SPECTRUM:FREQ"), pv("DETUNING:SPECTRUM"))
    course = trace(pv(f"{SHOWN}:TIME"), pv(f"{SHOWN}:DETUNING"))
    widgets = [
        *panel(spectrum, "Spectrum of the detuning from pulse to pulse"),
        curve(
            inside(spectrum), [peaks], "Detuning (Hz rms)", "Frequency, as the pulses see it (Hz)"
        ),
        *panel(lines, "The strongest lines"),
        *_lines(inside(lines)),
        *panel(words, "What it shows, and what aliases"),
        text(inside(words), "DETUNING:SPECTRUM:TEXT", 13),
        *panel(history, f"Detuning of each of the last {HISTORY_PULSES} pulses"),
        each_pulse(inside(history), pv("DETUNING:HISTORY"), "Hz"),
        *panel(within, "Detuning within one pulse, as on the Pulse screen", title_width=390),
        # Someone else may have frozen it.
        readback(within.part(408, 6, 84, 24), while_reached(term("PULSE:STATE")), 15, True, RIGHT),
        curve(inside(within), [course], "Hz", "Time (us)"),
        *panel(swing, "Swing of the detuning over the flattop"),
        *_with_sigma(inside(swing).part(0, 0, 260, 32), "DETUNING:SWING", 22),
        text(inside(swing).part(0, 44), "DETUNING:SWING:TEXT"),
    ]
    return page(site, "Microphonics", widgets)


def _lines(room: Box) -> list[Element]:
    head, *rows, total = room.rows(len(LINES) + 2, 4)
    widgets = [
        label(head.part(90, 0, 106), "Frequency", 13, True, RIGHT, MUTED),
        label(head.part(310, 0, 106), "Size, rms", 13, True, RIGHT, MUTED),
        label(total.part(0, 0, 300), "All motion from pulse to pulse, with the noise"),
        *_with_sigma(total.part(310, 0, 210), "DETUNING:RMS"),
    ]
    for number, (line, row) in enumerate(zip(LINES, rows, strict=True), 1):
        widgets.append(label(row.part(0, 0, 80), f"Line {number}"))
        # A strong line's frequency is known to less than a millihertz.
        widgets += _with_sigma(row.part(90, 0, 210), f"{line}:FREQ", precision=4)
        widgets += _with_sigma(row.part(310, 0, 210), f"{line}:RMS")
    return widgets


def _with_sigma(box: Box, suffix: str, size: int = 15, **more: Any) -> list[Element]:
    # It is no alarm that a cavity has no line or no swing, so dashes alone say so.
    value, sigma = box._replace(width=box.width - 104), box.part(box.width - 96, 0)
    return [
        readback(value, measured(term(suffix)), size, True, RIGHT, plain=True, **more),
        label(sigma.part(0, 0, 12), "±", 13, ink=MUTED),
        readback(sigma.part(12, 0), measured(term(f"{suffix}:SIGMA")), 13, plain=True, **more),
    ]
