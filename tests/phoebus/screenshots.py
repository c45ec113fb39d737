"""Takes the pictures in docs/images/ with the real Phoebus: make screenshots."""

import tempfile
import time
from pathlib import Path

from PIL import Image

from tests.opi.sites import COMMITTED
from tests.phoebus.desktop import desktop
from tests.phoebus.java import phoebus_class_path
from tests.phoebus.live import linac, one_station
from tests.support.processes import ROOT


def take(phoebus, name):
    path = ROOT / "docs" / "images" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    phoebus.do("picture", path)
    Image.open(path).convert("RGB").save(path, optimize=True)


def station_pages(jars, folder):
    with (
        one_station(folder) as live,
        desktop(jars, folder, COMMITTED, live.ports, "station.bob") as phoebus,
    ):
        phoebus.open(COMMITTED / "station.bob")
        # The trends span a minute.
        time.sleep(20)
        live.client.put("SIM:CAV01:FAULT:RAMP", 30)
        live.client.put("SIM:CAV01:FAULT:REC_DRIFT", 3.6)
        time.sleep(42)
        take(phoebus, "station")
        for name in ("pulse", "expert", "simulator"):
            phoebus.open(COMMITTED / f"{name}.bob")
            time.sleep(5)
            take(phoebus, name)


def overview(jars, folder):
    faults = {"07:FAULT:REC_DRIFT": 3.6, "18:FAULT:DETUNING": -3400, "41:FAULT:STOP:PICKUP": 1}
    with (
        linac(folder, "LLRF:") as (live, _),
        desktop(jars, folder, folder / "screens", live.ports) as phoebus,
    ):
        phoebus.open(folder / "screens" / "overview.bob")
        for name, value in faults.items():
            live.client.put(f"SIM:CAV{name}", value)
        time.sleep(8)
        take(phoebus, "overview")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        jars = phoebus_class_path(Path(scratch, "jars"))
        for session in (station_pages, overview):
            session(jars, Path(tempfile.mkdtemp(dir=scratch)))
