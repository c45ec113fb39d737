"""Single pulses: a recent one and the last fault's beside a reference, and the raw waveforms."""

from xml.etree.ElementTree import Element

from llrfdiag.estimator.channels import BY_NAME, CHANNELS, MEASURED
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.pulse import AT_FAULT, SHOWN, TRACED, Showing
from llrfdiag.ioc.pvs.status import INPUT_OF
from llrfdiag.opi.screens.formulas import (
    choose,
    first_of,
    formula,
    measured,
    pv,
    term,
    while_reached,
)
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.plots import curve, least_scale, trace
from llrfdiag.opi.screens.status import text
from llrfdiag.opi.screens.style import DARK, GAP, MUTED, REFERENCE, RULE, WHITE, Box, Light
from llrfdiag.opi.screens.widgets import (
    CENTRE,
    MIDDLE,
    RIGHT,
    label,
    lamp,
    link,
    press,
    readback,
    rectangle,
)
from llrfdiag.opi.site import Site

_BAR = BODY.part(0, 0, height=48)
_PLOTS = BODY.part(0, _BAR.height + GAP)
_WHY = _PLOTS.part(0, 0, 380, _PLOTS.height - 40 - GAP)
_CHANNELS = _PLOTS.part(_WHY.width + GAP, 0, 924, _WHY.height)
_LOSS = _PLOTS.part(0, _WHY.height + GAP, _WHY.width + GAP + _CHANNELS.width)
_TRACES = _PLOTS.part(_LOSS.width + GAP, 0, height=_PLOTS.height - 76 - GAP)
_COST = _PLOTS.part(_LOSS.width + GAP, _TRACES.height + GAP)
_TRACE_TITLES = {
    "DETUNING": "Detuning (Hz)",
    "FWD_DRIFT": "Fwd drift (deg)",
    "REC_DRIFT": "Rec drift (deg)",
    "HALF_BW": "Half-BW (Hz)",
}
_TIME = f"Time ({CAVITY_PVS['WF:TIME'].units})"
_ROWS = {
    "AMP": "Amplitude",
    "AMP:DIFF": "Diff. (%)",
    "PHASE": "Phase (deg)",
    "PHASE:DIFF": "Diff. (deg)",
}


def pulse(site: Site) -> str:
    """pulse.bob"""
    state, (freeze, resume) = _BAR.part(GAP, 9, 110, 30), _BAR.part(134, 9, 176, 30).columns(2, 6)
    live = f"{term('PULSE:STATE')}=={list(Showing).index(Showing.LIVE)}"
    light = choose((live, Light.OK), otherwise=Light.CLEARED)
    widgets = [
        rectangle(_BAR, WHITE, RULE),
        lamp(state, light, pv("PULSE:STATE"), worded=False),
        readback(state, while_reached(term("PULSE:STATE")), 16, True, CENTRE),
        press(freeze, "Freeze", pv("PULSE:FREEZE")),
        press(resume, "Resume", pv("PULSE:RESUME")),
        text(_BAR.part(324, 6, 1120, 38), "PULSE:TEXT"),
        link(_BAR.part(_BAR.width - 120, 9, 108, 30), "Waveforms", "waveforms.bob"),
        *_why(SHOWN),
        *_compared(site, _CHANNELS, SHOWN),
        *_traces(SHOWN),
        *_latest_loss(),
        *_cost(),
    ]
    return page(site, "Pulse", widgets)


def captured(site: Site) -> str:
    """captured.bob"""
    words = text(_BAR.part(GAP, 6, _BAR.width - 2 * GAP, 38), "FAULT:PULSE:TEXT")
    widgets = [rectangle(_BAR, WHITE, RULE), words, *_compared(site, _CHANNELS, AT_FAULT)]
    widgets += [*_why(AT_FAULT), *_traces(AT_FAULT), *_latest_loss(), *_cost()]
    return page(site, "Captured", widgets)


def waveforms(site: Site) -> str:
    """waveforms.bob"""
    rows = [[f"{name.upper()}:{part}" for name in _channels(site)] for part in ("AMP", "PHASE")]
    title = (
        "The inputs before calibration, and the observer's traces. Each plot shows its own pulse"
    )
    widgets = panel(BODY, title)
    for endings, row in zip((*rows, TRACED), inside(BODY).rows(3), strict=True):
        for ending, box in zip(endings, row.columns(len(endings)), strict=True):
            about = CAVITY_PVS[f"WF:{ending}"].description.removesuffix(" in the pulse")
            widgets.append(_single(box, "WF", ending, about))
    return page(site, "Waveforms", widgets)


def _channels(site: Site) -> list[str]:
    inputs = [site.config.cavities[cavity].inputs.by_channel for cavity in site.cavities]
    return [it for it in CHANNELS if it in MEASURED or any(it in each for each in inputs)]


def _single(box: Box, head: str, ending: str, about: str) -> Element:
    units = CAVITY_PVS[f"{head}:{ending}"].units
    line = trace(pv(f"{head}:TIME"), pv(f"{head}:{ending}"))
    return curve(box, [line], about + (units and f" ({units})"), _TIME)


def _why(head: str) -> list[Element]:
    """The comparison that decided the fault: two curves, and under them their gap."""
    room, why = _WHY.part(GAP, 8, _WHY.width - 2 * GAP, _WHY.height - 14), f"{head}:WHY"
    time, limit = pv(f"{why}:TIME"), term(f"{why}:LIMIT")
    start, first, reach = (first_of(term(f"{why}:{it}")) for it in ("TIME", "EXPECTED", "LIMIT"))
    both = [
        # Unseen, so that noise does not fill the plot of two curves that agree.
        trace(
            formula(f"arrayOf({start}, {start})"),
            formula(f"arrayOf({first}-{reach}, {first}+{reach})"),
            WHITE,
        ),
        trace(time, pv(f"{why}:EXPECTED"), REFERENCE, line_width=4),
        trace(time, pv(f"{why}:MEASURED"), line_width=2),
    ]
    gap = [
        trace(time, pv(f"{why}:LIMIT"), MUTED),
        trace(time, formula(f"scale({limit}, -1)"), MUTED),
        trace(time, pv(f"{why}:GAP"), line_width=2),
    ]
    return [
        rectangle(_WHY, WHITE, RULE),
        text(room.part(0, 0, height=42), f"{why}:TEXT", 15, ink=DARK),
        text(room.part(0, 44, height=52), f"{why}:TITLE", 13),
        text(room.part(0, 98, height=18), f"{why}:MEASURED:TEXT", 12),
        text(room.part(0, 116, height=18), f"{why}:EXPECTED:TEXT", 12, ink=REFERENCE),
        curve(room.part(0, 136, height=220), both),
        text(room.part(0, 360, 190, 18), f"{why}:GAP:TEXT", 12),
        label(room.part(190, 360, height=18), "Grey: minor limits", 12, align=RIGHT, ink=MUTED),
        curve(room.part(0, 380), gap, x_title=_TIME),
    ]


def _traces(head: str) -> list[Element]:
    room = inside(_TRACES)
    widgets = [
        *panel(_TRACES, "Within the pulse"),
        label(room.part(0, room.height - 12, height=18), _TIME, 12, align=CENTRE),
    ]
    boxes = room._replace(height=room.height - 14).rows(len(TRACED), 4)
    for suffix, box in zip(TRACED, boxes, strict=True):
        line = trace(pv(f"{head}:TIME"), pv(f"{head}:{suffix}"))
        widgets.append(curve(box, [line], _TRACE_TITLES[suffix]))
    return widgets


def _latest_loss() -> list[Element]:
    """Until there has been one it shows plain dashes, since that is as it should be."""
    row = _LOSS.part(GAP, 8, _LOSS.width - 2 * GAP, 24)
    onset, sigma = (measured(term(it)) for it in ("LOSS_ONSET", "LOSS_ONSET:SIGMA"))
    return [
        rectangle(_LOSS, WHITE, RULE),
        label(row.part(0, 0, 190), "Latest loss of loaded Q", 15, True, ink=DARK),
        readback(row.part(190, 0, 90), while_reached(term("LOSS_KIND")), 15, True, plain=True),
        readback(row.part(280, 0, 100), onset, 15, True, RIGHT, plain=True),
        label(row.part(386, 0, 12), "±", 13, ink=MUTED),
        readback(row.part(398, 0, 80), sigma, 13, plain=True),
        text(row.part(490, 0), "LOSS_ONSET:TEXT", vertical_alignment=MIDDLE),
    ]


def _cost() -> list[Element]:
    """Of the latest pulses. Without beam there is no best tuning, which is as it should be."""
    title, power, best = _COST.part(GAP, 6, _COST.width - 2 * GAP, 66).rows(3, 0)
    value, sigma = (measured(term(it)) for it in ("DETUNING:POWER", "DETUNING:POWER:SIGMA"))
    tuning = measured(term("DETUNING:BEST"))
    return [
        rectangle(_COST, WHITE, RULE),
        label(title, "The detuning now", 15, True, ink=DARK),
        label(power.part(0, 0, 78), "Extra power", 13),
        readback(power.part(78, 0, 70), value, 13, True, RIGHT, plain=True),
        label(power.part(150, 0, 10), "±", 13, ink=MUTED),
        readback(power.part(160, 0), sigma, 12, plain=True),
        label(best.part(0, 0, 126), "Best for this beam", 13),
        readback(best.part(126, 0), tuning, 13, True, RIGHT, plain=True),
    ]


def _heading(box: Box, channel: str) -> Element:
    """A column's name. Where only some cavities have the channel, it explains the empty plots."""
    if channel not in INPUT_OF:
        return label(box, channel.title(), 15, True, CENTRE, DARK)
    unused = f"{term(INPUT_OF[channel])}==0"
    words = choose((unused, f'"No {channel} channel"'), otherwise=f'"{channel.title()} channel"')
    return readback(box, formula(words), 15, True, CENTRE, ink=DARK, plain=True)


def _compared(site: Site, frame: Box, head: str) -> list[Element]:
    """A column for each channel: its amplitude and its phase, each over its difference."""
    channels, time = _channels(site), pv(f"{head}:TIME")
    room = frame.part(GAP, 6, frame.width - 2 * GAP, frame.height - 12)
    key = room.part(0, room.height - 18)
    widgets = [
        rectangle(frame, WHITE, RULE),
        label(key.part(0, 0, 110), "Black: this pulse", 12),
        label(key.part(110, 0, 130), "Blue: baseline pulse", 12, ink=REFERENCE),
        label(key.part(240, 0, key.width - 480), _TIME, 12, align=CENTRE),
    ]
    for channel, column in zip(channels, room.columns(len(channels)), strict=True):
        widgets.append(_heading(column.part(0, 0, height=24), channel))
        boxes = column.part(0, 26, height=column.height - 46).rows(len(_ROWS), 4)
        for (part, title), box in zip(_ROWS.items(), boxes, strict=True):
            suffix = f"{head}:{channel.upper()}:{part}"
            if part.endswith("DIFF"):
                under = [least_scale(1)]
            else:
                under = [trace(time, pv(f"{suffix}:REF"), REFERENCE, line_width=2)]
            if BY_NAME[channel].steady and part == "AMP":
                # A steady tone would fill its plot with noise, so its axis starts from zero too.
                under.append(least_scale(0))
            widgets.append(curve(box, [*under, trace(time, pv(suffix))], title))
    return widgets
