"""Takes the pictures in docs/images/ with the real Phoebus: make screenshots."""

import tempfile
import time
from pathlib import Path

from PIL import Image

from tests.opi.sites import COMMITTED
from tests.phoebus.desktop import desktop, says
from tests.phoebus.java import phoebus_class_path
from tests.phoebus.live import CREEP_DEG, four_stations, linac, superconducting
from tests.support import wait_for
from tests.support.processes import ROOT

# Each picture, named after its screen, and the cavity that it shows.
_PAGES = {
    "station": "CAV01",
    "station-forecast": "CAV04",
    "trends": "CAV02",
    "captured": "CAV04",
    "events": "CAV04",
    "pulse": "CAV01",
    "expert": "CAV02",
    "simulator": "CAV02",
}


def take(phoebus, name):
    path = ROOT / "docs" / "images" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    phoebus.do("picture", path)
    Image.open(path).convert("RGB").save(path, optimize=True)


def station_pages(jars, folder):
    with (
        four_stations(folder) as (live, _),
        desktop(jars, folder, COMMITTED, live.ports, "station.bob") as phoebus,
    ):
        # The plots of single pulses span a minute.
        time.sleep(45)
        for name, value in (("01:FAULT:REC_DRIFT", 4), ("02:FAULT:FWD_GAIN", 0.8)):
            live.client.put(f"SIM:CAV{name}", value)
        for name, cavity in _PAGES.items():
            phoebus.open(COMMITTED / f"{name.partition('-')[0]}.bob", C=cavity)
            if name == "captured":
                live.client.put(f"SIM:{cavity}:FAULT:ARC", 1)
            if name == "pulse":
                phoebus.see(lambda seen: "Live" in seen["text"])
                phoebus.do("press", "Freeze")
            time.sleep(12)
            take(phoebus, name)


def repair(jars, folder):
    with (
        four_stations(folder) as (live, _),
        desktop(jars, folder, COMMITTED, live.ports, "repair.bob") as phoebus,
    ):
        phoebus.open(COMMITTED / "repair.bob", C="CAV04")
        phoebus.do("type", 0, "New pickup cable")
        phoebus.do("press", "Take out of service")
        live.client.put("SIM:CAV04:FAULT:REC_DRIFT", 37)
        time.sleep(12)
        take(phoebus, "repair")
        phoebus.open(COMMITTED / "calibrate.bob", C="CAV04")
        time.sleep(3)
        take(phoebus, "calibrate")


def microphonics(jars, folder):
    with superconducting(folder) as live:
        live.client.put("SIM:CAV01:FAULT:MICROPHONICS", 3)
        with desktop(jars, folder, folder / "screens", live.ports, "microphonics.bob") as phoebus:
            # At 10 Hz, the plot of single pulses spans two minutes.
            time.sleep(120)
            take(phoebus, "microphonics")


def wait_for_calm(client):
    """Until the 48 inputs have lost no pulses for a while, as they do while Phoebus starts."""
    inputs = [client.monitor(f"LLRF:CAV{index + 1:02}:ALARM:INPUT") for index in range(48)]

    def calm():
        before = list(map(len, inputs))
        time.sleep(4)
        return list(map(len, inputs)) == before and all(it[-1].value != "Minor" for it in inputs)

    wait_for(calm, 180, "a machine that keeps up with 48 cavities")


def overview(jars, folder):
    faults = {
        "07:FAULT:REC_DRIFT": 3.6,
        "18:FAULT:FWD_GAIN": -0.3,
        "30:FAULT:FWD_DRIFT": CREEP_DEG,
        "35:FAULT:QUENCH": 1,
        "41:FAULT:STOP:PICKUP": 1,
    }
    with linac(folder, "LLRF:", aged=True) as (live, _):
        for name, value in faults.items():
            live.client.put(f"SIM:CAV{name}", value)
        with desktop(jars, folder, folder / "screens", live.ports, "linac.bob") as phoebus:
            live.client.put("SIM:LINAC:SHIFT:east", 0.7)
            phoebus.see(lambda seen: says(seen, "east"), 180)
            live.client.put("SIM:LINAC:BEAM_STEP:CAV45", 3)
            phoebus.see(lambda seen: says(seen, "drifts from CAV45"), 180)
            # The beam comes back after the trip, and shows its phase again.
            live.client.put("SIM:CAV12:FAULT:TRIP:CAUSE", "Arc")
            live.client.put("SIM:CAV12:FAULT:TRIP:OFF", 25)
            live.client.put("SIM:LINAC:CASCADE:CAV12", 1)
            phoebus.see(lambda seen: "First: CAV12" in seen["text"], 180)
            live.client.put("SIM:CAV28:RF", 0)
            live.client.put("LLRF:CAV04:SERVICE:TEXT", "New pickup cable")
            live.client.put("LLRF:CAV04:SERVICE", 1)
            for name in ("linac", "overview"):
                phoebus.open(folder / "screens" / f"{name}.bob", 180)
                time.sleep(30)
                wait_for_calm(live.client)
                take(phoebus, name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        jars = phoebus_class_path(Path(scratch, "jars"))
        for session in (station_pages, repair, microphonics, overview):
            session(jars, Path(tempfile.mkdtemp(dir=scratch)))
