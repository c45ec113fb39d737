"""Work on a station: taking it out of service, and accepting a part that was replaced."""

from xml.etree.ElementTree import Element

from llrfdiag.estimator.quantities import ALARMED, Location
from llrfdiag.estimator.supervision.saved import MOST_SERVICE_HOURS
from llrfdiag.ioc.pvs.status import ACCEPT_OF, ALARM_OF
from llrfdiag.opi.screens.calibrate import undo_button
from llrfdiag.opi.screens.formulas import pv
from llrfdiag.opi.screens.page import BODY, inside, page, panel
from llrfdiag.opi.screens.status import light, notice, text
from llrfdiag.opi.screens.style import GAP, MUTED, Box
from llrfdiag.opi.screens.widgets import CENTRE, MIDDLE, entry, label, lamp, link, press, text_entry
from llrfdiag.opi.site import Site

_ABOUT_SERVICE = (
    "Out of service, a station goes on measuring and logging, and sounds no alarm. It returns by "
    "itself after these hours, and a fault that still stands then sounds."
)


def repair(site: Site) -> str:
    """repair.bob"""
    service = BODY.part(0, 0, 660, 186)
    result = BODY.part(0, service.height + GAP, service.width, 236)
    zeroed = BODY.part(0, result.bottom + GAP - BODY.y, service.width)
    parts = BODY.part(service.width + GAP, 0)
    widgets = [
        *_service(service),
        *panel(result, "The result, or why it was refused", title_width=300),
        undo_button(result.part(result.width - 104, 6, 92, 26)),
        *notice(inside(result), "CAL:TEXT"),
        *panel(zeroed, "What was last taken as zero"),
        text(inside(zeroed), "CAL:ZEROED", 13),
        *panel(parts, "After a repair, accept that part. The others keep their drifts", 560),
        link(parts.part(parts.width - 212, 6, 200, 26), "Calibrate all parts...", "calibrate.bob"),
    ]
    present = [it for it in ACCEPT_OF if any(site.has(name, it.channel) for name in site.cavities)]
    for part, row in zip(present, inside(parts).rows(len(present), 6), strict=True):
        widgets += _part(row, part, ACCEPT_OF[part])
    return page(site, "Repair", widgets)


def _service(frame: Box) -> list[Element]:
    room = inside(frame)
    why, hours = room.part(0, 38, height=28), room.part(0, 71, height=28)
    out, back = room.part(0, room.height - 32).columns(2)
    hint = f"At most {MOST_SERVICE_HOURS} h. End each entry with Enter."
    return [
        *panel(frame, "Before the work, take the station out of service"),
        label(room.part(0, -2, height=38), _ABOUT_SERVICE, 13, ink=MUTED, wrap=True),
        label(why.part(0, 0, 70), "Why"),
        text_entry(why.part(76, 0), pv("SERVICE:TEXT")),
        label(hours.part(0, 0, 70), "How long"),
        entry(hours.part(76, 0, 90), pv("SERVICE:HOURS")),
        label(hours.part(178, 0), hint, 13, ink=MUTED),
        press(out, "Take out of service", pv("SERVICE")),
        press(back, "Return to service", pv("SERVICE"), value=0),
    ]


def _part(row: Box, part: Location, accept: str) -> list[Element]:
    """Its lamp, what accepting it would zero now, and the button."""
    block, button = row.part(0, 0, 150), row.part(row.width - 200, (row.height - 32) // 2, 200, 32)
    sizes = row.part(block.width + GAP, 0, button.x - block.right - 2 * GAP)
    name = part.label[0].lower() + part.label[1:]
    # The text of Phoebus' own dialog is fixed, so it names the values and cannot give their sizes.
    values = "".join(f"\n    {it.description}" for it in ALARMED if it.part is part)
    question = f"Accept the {name} of $(C) as it is now? This zeroes:{values}"
    return [
        lamp(block, light(ALARM_OF[part]), pv(ALARM_OF[part]), size=18),
        label(block.part(0, 4, height=20), part.label, 15, True, CENTRE),
        text(sizes, f"{accept}:CONFIRM", 13, vertical_alignment=MIDDLE),
        press(button, f"Accept {name}", pv(accept), question),
    ]
