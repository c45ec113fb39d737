"""Exported screens in the real Phoebus, against 48 cavities in two shards and a linac process.

The tests share these, and run in their order.
"""

import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from llrfdiag.cli import main
from tests.opi.sites import AWKWARD_PREFIX, COMMITTED, write_config
from tests.phoebus.desktop import PICTURES, counts, desktop, fits, lit, row, says
from tests.phoebus.live import linac

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def running(phoebus_jars, tmp_path_factory):
    folder = tmp_path_factory.mktemp("linac")
    screens = folder / "screens"
    with (
        linac(folder, AWKWARD_PREFIX) as (live, processes),
        desktop(phoebus_jars, folder, screens, live.ports, "linac.bob") as phoebus,
    ):
        yield phoebus, SimpleNamespace(client=live.client, screens=screens, processes=processes)


@pytest.fixture
def phoebus(running):
    yield running[0]
    warnings = running[0].warnings()
    assert not warnings, "\n".join(warnings)


@pytest.fixture
def site(running):
    return running[1]


def show(phoebus, site, name, condition, picture):
    """The screen comes to meet the condition, and is then whole and in view."""
    phoebus.open(screen := site.screens / f"{name}.bob", 180)
    phoebus.see(lambda seen: not seen["unfilled"] and condition(seen), 180)
    time.sleep(3)
    phoebus.do("picture", PICTURES / f"{picture}.png")
    seen = phoebus.ask("look")
    assert seen["clipped"] == [] and fits(seen, screen)


def bars(traces, value):
    return traces[next((name for name in traces if f":ALONG:{value}`" in name), None)]


def clear(site, *cavities):
    site.client.put("SIM:LINAC:CLEAR", 1)
    for name in cavities:
        site.client.wait(f"{AWKWARD_PREFIX}{name}:STATE", "Running", timeout=120)
        site.client.wait(f"{AWKWARD_PREFIX}{name}:FAULT", "None", timeout=120)
        site.client.put(f"{AWKWARD_PREFIX}{name}:FAULT:RESET", 1)


def test_a_healthy_overview_has_no_number_that_changes(phoebus, site):
    def quiet(seen):
        return seen["text"].count("OK") == 48 and not says(seen, "+/-")

    show(phoebus, site, "overview", quiet, "overview-48")
    phoebus.see(lambda seen: says(seen, "All stations answer") and says(seen, "No trip so far"))
    phoebus.do("press", "Linac")
    phoebus.see(lambda seen: "The last trip" in seen["text"] and not seen["unfilled"])


def test_stations_that_move_together_below_their_limits_are_named(phoebus, site):
    site.client.put("SIM:LINAC:SHIFT:east", 0.7)
    show(phoebus, site, "linac", lambda seen: says(seen, "east"), "linac-common")
    phoebus.plots(lambda it: bars(it, "REC_DRIFT").points == 48)
    phoebus.do("press", "CAV20")
    phoebus.see(lambda seen: "No fault" in seen["text"] and says(seen, "east"))
    show(phoebus, site, "overview", lambda seen: says(seen, "east"), "overview-common")
    phoebus.see(lambda seen: counts(seen) == "0 0 0 0 0")
    clear(site)
    phoebus.see(lambda seen: says(seen, "No common cause"), 180)


def test_a_drift_of_the_beam_is_shown_from_where_it_begins(phoebus, site):
    site.client.put("SIM:LINAC:BEAM_STEP:CAV45", 3)
    show(phoebus, site, "along", lambda seen: says(seen, "drifts from CAV45 on"), "along-beam")
    phoebus.plots(lambda it: abs(bars(it, "BEAM_PHASE_DRIFT").last) > 2)
    phoebus.do("press", "Linac")
    phoebus.plots(lambda it: abs(bars(it, "LEAD").middle) < 100 < abs(bars(it, "LEAD").last))
    phoebus.open(site.screens / "station.bob", C="CAV47")
    phoebus.see(lambda seen: lit(seen) == {"Fault": "MINOR", "Beam phase": "MINOR"})
    phoebus.see(lambda seen: says(seen, "begins upstream, at CAV45"))
    clear(site, *(f"CAV{number}" for number in range(45, 49)))


def test_a_cascade_is_told_in_its_order_and_the_button_saves_another_file(phoebus, site):
    def file(seen):
        return next((it for it in seen["text"] if it.startswith("/") and it.endswith(".h5")), "")

    site.client.put("SIM:CAV12:FAULT:TRIP:CAUSE", "Arc")
    site.client.put("SIM:LINAC:CASCADE:CAV12", 1)
    show(phoebus, site, "linac", lambda seen: "First: CAV12" in seen["text"], "linac-trip")
    trip = file(phoebus.see(lambda seen: says(seen, "CAV12 went first") and file(seen)))
    assert Path(trip).is_file()
    show(phoebus, site, "overview", lambda seen: counts(seen)[4:] == "4 0 4", "overview-cascade")
    clear(site, *(f"CAV{number}" for number in range(12, 16)))
    phoebus.open(site.screens / "linac.bob", 180)
    phoebus.do("press", "Save one now")
    assert Path(file(phoebus.see(lambda seen: file(seen) not in ("", trip)))).is_file()


def test_one_overview_covers_both_shards_and_shows_a_dead_one(phoebus, site):
    site.client.put("SIM:CAV48:FAULT:FWD_DRIFT", 5)
    # Macros alone take a committed screen to another prefix.
    phoebus.open(COMMITTED / "station.bob", P=AWKWARD_PREFIX, C="CAV48")
    phoebus.see(lambda seen: lit(seen) == {"Fault": "MAJOR", "Forward chain": "MAJOR"})
    phoebus.open(site.screens / "station.bob", C="CAV48")
    phoebus.do("press", "Previous")
    phoebus.see(lambda seen: f"{AWKWARD_PREFIX}CAV47:FAULT" in seen["connected"])
    site.client.put("SIM:CAV02:FAULT:REFL_MON_GAIN", -0.8)
    show(phoebus, site, "overview", lambda seen: seen["text"].count("OK") == 46, "overview-faults")
    phoebus.see(lambda seen: row(seen, "MAJOR", "Forward chain"))
    phoebus.see(lambda seen: says(seen, "Reflected monitor gain change -0."))
    # The odd cavities, so both faults stay in sight.
    site.processes[0].kill()
    phoebus.see(lambda seen: [seen["text"].count(it) for it in ("NO IOC", "OK")] == [24, 22])
    phoebus.see(lambda seen: counts(seen) == "2 0 0 24 0" and says(seen, "Stations are missing"))
    phoebus.do("picture", PICTURES / "overview-dead-shard.png")
    phoebus.do("press", "CAV01")
    phoebus.see(lambda seen: list(lit(seen).values()) == ["NO IOC"] * 9)
    phoebus.do("press", "Linac")
    phoebus.see(lambda seen: any("CAV01" in text and "SHARD1" in text for text in seen["log"]))


def test_the_overview_does_without_the_linac_s_process(phoebus, site):
    site.processes[-1].kill()
    phoebus.see(lambda seen: says(seen, "The linac's process does not answer"))
    phoebus.plots(lambda it: bars(it, "LEAD").points == 1)
    phoebus.do("press", "Overview")
    phoebus.see(lambda seen: counts(seen) == "2 0 0 24 0" and not seen["unfilled"], 180)
    phoebus.see(lambda seen: row(seen, "MAJOR", "Forward chain") and says(seen, "does not answer"))


def test_names_that_no_macro_can_be_named_after_get_a_menu(phoebus, tmp_path):
    assert main(["export", str(write_config(tmp_path, ["L1:A", "L1:B+"])), str(tmp_path)]) == 0
    phoebus.do("open", f"{(tmp_path / 'events.bob').as_uri()}?app=display_runtime")
    phoebus.see(lambda seen: "L1:A events" in seen["text"])
    phoebus.do("choose", "L1:B+")
    phoebus.see(lambda seen: "L1:B+ events" in seen["text"])
