"""A maintenance day in the real Phoebus, with nothing but its buttons."""

import time
from itertools import pairwise

import pytest
import yaml
from PIL import Image

from llrfdiag.opi.screens.style import LIGHTS, Light
from tests.opi.sites import COMMITTED
from tests.phoebus.desktop import PICTURES, counts, desktop, fits, lit, says
from tests.phoebus.live import CREEP_DEG, four_stations

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(900)]

WHY = "New pickup cable, <b>rack 7</b> & its bend"
OUT = "Out of service until 20"
# Of the fields of simulated_linac.bob, the first after those of the cascades.
HEAT_ENTRY = 5


def go(phoebus, button, title):
    phoebus.do("press", button)
    phoebus.see(lambda seen: title in seen["text"] and not seen["unfilled"] and not seen["greyed"])


def answer(phoebus, button, words, reply="Yes"):
    """Press a button, find these words in its question, and reply."""
    phoebus.do("press", button)
    seen = phoebus.see(lambda seen: seen["question"])
    assert words in seen["question"][0] and seen["clipped"] == []
    phoebus.do("answer", reply)


def lamps(phoebus, screen, picture):
    """The colours of lamps on a screen, which must be whole and in view."""
    time.sleep(3)
    phoebus.do("picture", path := PICTURES / f"{picture}.png")
    seen = phoebus.ask("look")
    assert seen["clipped"] == [] and fits(seen, COMMITTED / f"{screen}.bob")
    with Image.open(path) as image:
        colours = {rgb for _, rgb in image.convert("RGB").getcolors(2**24)}
    return {light for light, (_, rgb) in LIGHTS.items() if rgb in colours}


def counted_out(seen, number):
    return (str(number), "out of service") in pairwise(seen["text"])


def take_out_and_break(phoebus, client):
    go(phoebus, "CAV04", "CAV04 station")
    go(phoebus, "Repair", "CAV04 repair")
    phoebus.do("type", 0, WHY)
    phoebus.do("type", 1, 2.5)
    phoebus.do("press", "Take out of service")
    phoebus.see(lambda seen: says(seen, OUT) and WHY in seen["text"] and says(seen, "at 127.0.0.1"))
    assert client.get("LLRF:CAV04:SERVICE:HOURS") == 2.5
    client.put("SIM:CAV04:FAULT:REC_DRIFT", 37)
    phoebus.see(lambda seen: lit(seen).get("Receiver chain") == "MAJOR")
    for button, screen in (("Linac", "linac"), ("Overview", "overview")):
        go(phoebus, button, "out of service")
        phoebus.see(lambda seen: counts(seen) == "0 0 0 0 0" and counted_out(seen, 1))
        shown = lamps(phoebus, screen, f"{screen}-out-of-service")
        assert Light.OUT_OF_SERVICE in shown and Light.MAJOR not in shown
    phoebus.see(lambda seen: says(seen, OUT) and WHY in seen["text"] and says(seen, "at 127.0.0.1"))
    go(phoebus, "CAV04", "CAV04 station")
    assert {Light.OUT_OF_SERVICE, Light.MAJOR} <= lamps(
        phoebus, "station", "station-out-of-service"
    )


def accept_and_undo(phoebus, client):
    go(phoebus, "Accept a part...", "CAV04 repair")
    go(phoebus, "Calibrate all parts...", "CAV04 calibrate")
    # This station's forward chain has crept, and a calibration would hide that too.
    phoebus.see(lambda seen: says(seen, "also zeroes Forward chain drift +0."))
    lamps(phoebus, "calibrate", "calibrate-repair")
    go(phoebus, "Accept one part...", "CAV04 repair")
    phoebus.see(lambda seen: says(seen, "zeroes Receiver chain drift +3"))
    lamps(phoebus, "repair", "repair-before")
    answer(phoebus, "Accept forward chain", "Forward chain distortion", "No")
    answer(phoebus, "Accept receiver chain", "Receiver chain gain change")
    phoebus.see(lambda seen: says(seen, "Receiver chain was accepted"), 120)
    phoebus.see(lambda seen: "Receiver chain" not in lit(seen))
    lamps(phoebus, "repair", "repair-accepted")
    client.wait("LLRF:CAV04:REC_DRIFT", lambda drift: abs(drift) < 0.3)
    client.wait("LLRF:CAV04:FWD_DRIFT", lambda drift: abs(drift - CREEP_DEG) < 0.2)
    answer(phoebus, "Undo", "CAV04")
    phoebus.see(lambda seen: lit(seen).get("Receiver chain") == "MAJOR")


def return_to_service(phoebus):
    phoebus.do("press", "Return to service")
    phoebus.see(lambda seen: not says(seen, OUT))
    go(phoebus, "Overview", "out of service")
    phoebus.see(lambda seen: counts(seen) == "1 0 0 0 0" and counted_out(seen, 0))
    shown = lamps(phoebus, "overview", "overview-returned")
    assert Light.MAJOR in shown and Light.OUT_OF_SERVICE not in shown


def reload(phoebus, config):
    keys = yaml.safe_load(config.read_text())
    go(phoebus, "Processes", "Reload IOC")
    config.write_text(yaml.safe_dump(keys | {"alow_writes": False}, sort_keys=False))
    answer(phoebus, "Reload IOC", "restarted")
    phoebus.see(lambda seen: says(seen, "nothing was changed") and says(seen, "alow_writes"))
    assert Light.MINOR in lamps(phoebus, "processes", "processes-refused")
    # This console loses the role `calibrate`.
    config.write_text(yaml.safe_dump(keys | {"allow_writes": {"operate": True}}, sort_keys=False))
    answer(phoebus, "Reload IOC", "restarted")
    phoebus.see(lambda seen: says(seen, "Reloaded by") and seen["greyed"] == ["Reload IOC"])
    phoebus.open(COMMITTED / "repair.bob", C="CAV04")
    phoebus.see(lambda seen: [it.split()[0] for it in seen["greyed"]] == ["Undo", *["Accept"] * 7])
    lamps(phoebus, "repair", "repair-greyed")


def warm_the_gallery(phoebus, client):
    before = client.get("SIM:LINAC:GALLERY")
    phoebus.open(COMMITTED / "simulated_linac.bob")
    phoebus.do("type", HEAT_ENTRY, 5)
    client.wait("SIM:LINAC:GALLERY", lambda celsius: abs(celsius - before - 5) < 1)
    lamps(phoebus, "simulated_linac", "simulated_linac-gallery")


def test_a_pickup_cable_is_replaced(phoebus_jars, tmp_path):
    with (
        four_stations(tmp_path) as (live, _),
        desktop(phoebus_jars, tmp_path, COMMITTED, live.ports) as phoebus,
    ):
        take_out_and_break(phoebus, live.client)
        accept_and_undo(phoebus, live.client)
        return_to_service(phoebus)
        reload(phoebus, tmp_path / "config.yaml")
        warm_the_gallery(phoebus, live.client)
        assert phoebus.warnings() == []
