"""How many stations are in each condition."""

from typing import Any
from xml.etree.ElementTree import Element

from llrfdiag.estimator.supervision.health import State
from llrfdiag.opi.screens.formulas import (
    MOST_MACROS,
    choose,
    formula,
    is_out_of_service,
    is_state,
    severity,
    term,
)
from llrfdiag.opi.screens.style import Box, Light
from llrfdiag.opi.screens.widgets import RIGHT, label, lamp, readback
from llrfdiag.opi.site import Site

# The room for a count's number, at the left of its words; after those; and between two counts.
_NUMBER, _AFTER, _BETWEEN = 56, 12, 8


def _conditions(name: str) -> dict[tuple[str, Light], str]:
    """A station may be in several, so that none is hidden. One out of service is in no other."""
    level, out = term("FAULT:LEVEL", name), is_out_of_service(name)
    in_service = {
        ("major", Light.MAJOR): f"({level}==2)",
        ("minor", Light.MINOR): f"({level}==1)",
        ("arc, quench or trip", Light.CLEARED): f"({term('FAULT:SUDDEN', name)}>0)",
        ("without data", Light.INVALID): f"({severity(term('FAULT', name))}>2)",
        ("with RF off", Light.RF_OFF): is_state(State.RF_OFF, name),
    }
    apart = {("out of service", Light.OUT_OF_SERVICE): out}
    return {key: f"{holds}*!{out}" for key, holds in in_service.items()} | apart


def counts(site: Site, box: Box) -> list[Element]:
    """Side by side, each as wide as its words need."""
    stations = list(map(_conditions, site.cavities))
    titles = [words for words, _ in stations[0]]
    spare = box.width + _BETWEEN - len(titles) * (_NUMBER + _AFTER + _BETWEEN)
    letter = spare // sum(map(len, titles))
    widgets, x = [], 0
    for words, light in stations[0]:
        place = box.part(x, 0, _NUMBER + letter * len(words) + _AFTER)
        # A sum takes on the alarm of a PV that is lost, and would not be shown. A maximum does not.
        count = f"max(0, {'+'.join(it[words, light] for it in stations)})"
        if count.count("$(P)") > MOST_MACROS:
            count = count.replace("$(P)", site.config.prefix)
        about = f"Stations: {words}"
        plain: dict[str, Any] = {"plain": True, "precision": 0, "tooltip": about}
        widgets += [
            lamp(place, choose((f"({count})>0", light), otherwise=Light.OK), about, worded=False),
            readback(place.part(4, 0, 44), formula(count), 22, True, RIGHT, **plain),
            label(place.part(_NUMBER, 0), words, 15),
        ]
        x += place.width + _BETWEEN
    return widgets
