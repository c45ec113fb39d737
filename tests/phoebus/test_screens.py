"""The committed screens in the real Phoebus, against the live demo."""

import time
from pathlib import Path

import pytest

from llrfdiag.hwsim.pvs import FAULTS
from llrfdiag.ioc.pvs import CAVITY_PVS, Fault
from tests.opi.sites import COMMITTED
from tests.phoebus.desktop import PICTURES, desktop, lit
from tests.phoebus.live import demo

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(600)]

SCREENS = sorted(COMMITTED.glob("*.bob"))


@pytest.fixture(scope="module")
def live(phoebus_jars):
    with demo() as running:
        yield running


@pytest.fixture(scope="module")
def running_phoebus(phoebus_jars, live, tmp_path_factory):
    with desktop(phoebus_jars, tmp_path_factory.mktemp("home"), COMMITTED, live.ports) as phoebus:
        yield phoebus


@pytest.fixture
def phoebus(running_phoebus):
    yield running_phoebus
    warnings = running_phoebus.warnings()
    assert not warnings, "\n".join(warnings)


def check_every_screen(phoebus, cavity, condition, name):
    for screen in SCREENS:
        phoebus.open(screen, C=cavity)
        seen = phoebus.see(lambda seen: condition in seen["text"] and not seen["unfilled"])
        if "plot" in screen.read_text() or "plt" in screen.read_text():
            time.sleep(4)  # Plots draw some seconds after their data comes.
        phoebus.do("picture", PICTURES / f"{screen.stem}-{name}.png")
        assert seen["clipped"] == [], screen.name


def test_healthy(phoebus):
    check_every_screen(phoebus, "CAV01", "Running", "healthy")
    phoebus.open(COMMITTED / "history.bob", C="CAV02")
    phoebus.see(lambda seen: "LLRF:CAV02:DETUNING:MAX" in seen["connected"])


def test_every_part_at_fault_at_once(phoebus, live):
    # The longest text that a screen has to hold.
    sizes = {"Hz": -12000, "deg": 5, "dB": 1, "%": -30}
    for fault in FAULTS[:10]:
        factor = {"FWD_MON": -1, "REFL_MON": 2}.get(fault.suffix[6:].rpartition("_")[0], 1)
        live.client.put(f"SIM:CAV02:{fault.suffix}", factor * sizes[fault.units])
    check_every_screen(phoebus, "CAV02", Fault.MULTIPLE, "faulted")
    live.client.put("SIM:CAV02:FAULT:CLEAR", 1)


def test_no_data(phoebus, live):
    live.client.put("SIM:CAV03:FAULT:STOP:PICKUP", 1)
    check_every_screen(phoebus, "CAV03", Fault.NO_DATA, "no-data")
    phoebus.open(COMMITTED / "station.bob", C="CAV03")
    phoebus.see(lambda seen: sorted(lit(seen).values()) == ["INVALID"] * 7 + ["MAJOR"])
    live.client.put("SIM:CAV03:FAULT:STOP:PICKUP", 0)


def test_an_operator_follows_a_fault_from_the_overview(phoebus, live):
    def go(button, title):
        phoebus.do("press", button)
        return phoebus.see(lambda seen: title in seen["text"] and not seen["unfilled"])

    phoebus.open(COMMITTED / "overview.bob")
    go("CAV04", "CAV04 station")
    phoebus.see(lambda seen: lit(seen) == {})
    go("Simulator", "CAV04 simulator")
    phoebus.do("type", [fault.suffix for fault in FAULTS].index("FAULT:REC_DRIFT"), 4)
    live.client.wait("LLRF:CAV04:FAULT", Fault.RECEIVER_CHAIN)
    go("Station", "CAV04 station")
    phoebus.see(lambda seen: lit(seen) == {"Fault": "MAJOR", "Receiver chain": "MAJOR"})

    go("Expert", "CAV04 expert")
    limited = [record.suffix for record in CAVITY_PVS.values() if record.has_limits]
    phoebus.do("type", 4 * limited.index("REC_DRIFT") + 3, 7.5)
    live.client.wait("LLRF:CAV04:REC_DRIFT.HIHI", 7.5)
    go("Station", "CAV04 station")
    seen = phoebus.see(lambda seen: lit(seen) == {"Fault": "MINOR", "Receiver chain": "MINOR"})
    assert "7.500" in seen["text"]

    go("Simulator", "CAV04 simulator")
    phoebus.do("press", "Clear")
    live.client.wait("LLRF:CAV04:FAULT", Fault.NONE)
    assert live.client.get("LLRF:CAV04:FAULT:FIRST") == Fault.RECEIVER_CHAIN
    phoebus.do("press", "Reset")
    live.client.wait("LLRF:CAV04:FAULT:FIRST", Fault.NONE)


def test_these_checks_can_fail(phoebus, tmp_path):
    def spoiled(name, old, new):
        path = Path(tmp_path, name)
        path.write_text((COMMITTED / "station.bob").read_text().replace(old, new))
        return path

    with pytest.raises(AssertionError, match="LLRF:CAV01:NO_SUCH_PV"):
        phoebus.open(spoiled("pv.bob", ":STATE<", ":NO_SUCH_PV<"), timeout=5)
    phoebus.open(spoiled("clipped.bob", ">Coupler<", ">" + "Coupler" * 9 + "<"))
    phoebus.see(lambda seen: seen["clipped"] == ["Coupler" * 9])
    assert phoebus.warnings() == []
    phoebus.open(spoiled("macro.bob", ">Coupler<", ">$(NO_SUCH_MACRO)<"))
    assert any("NO_SUCH_MACRO" in warning for warning in phoebus.warnings())
