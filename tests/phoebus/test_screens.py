"""The committed screens in the real Phoebus, against an IOC and the simulator."""

import re
import time
from pathlib import Path

import pytest
from PIL import Image

from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.history import ALARMED_PVS
from llrfdiag.ioc.pvs.simulator import FAULTS
from llrfdiag.ioc.pvs.status import Fault
from llrfdiag.opi.screens.style import LIGHTS, Light
from tests.opi.sites import COMMITTED
from tests.phoebus.desktop import PICTURES, counts, desktop, fits, lit, row, says
from tests.phoebus.live import four_stations

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(900)]

SCREENS = sorted(COMMITTED.glob("*.bob"))
OF_THE_LINAC = ("linac", "along", "processes", "simulated_linac")
# The lamps', and those of Phoebus' own borders for MAJOR, INVALID and a lost PV.
ALARM_COLOURS = {LIGHTS[it][1] for it in (Light.MAJOR, Light.INVALID)}
ALARM_COLOURS |= {(255, 0, 0), (255, 0, 255), (200, 0, 200)}
# A size for each fault, and the block that it lights.
EACH_FAULT = {
    "DETUNING": (-7000, "Cavity detuning"),
    "FWD_DRIFT": (4, "Forward chain"),
    "REC_DRIFT": (4, "Receiver chain"),
    "FWD_MON_DRIFT": (4, "Forward monitor"),
    "REFL_MON_DRIFT": (4, "Reflected monitor"),
    "FWD_GAIN": (0.8, "Forward chain"),
    "REC_GAIN": (0.8, "Receiver chain"),
    "FWD_MON_GAIN": (0.8, "Forward monitor"),
    "REFL_MON_GAIN": (0.8, "Reflected monitor"),
    "DROOP": (20, "Forward chain"),
    "QL_CHANGE": (-35, "Loaded Q"),
    "OSCILLATOR": (4, "Reference"),
    "REF_CABLE": (4, "Reference"),
}


@pytest.fixture(scope="module")
def stations(phoebus_jars, tmp_path_factory):
    with four_stations(tmp_path_factory.mktemp("stations")) as running:
        yield running


@pytest.fixture(scope="module")
def live(stations):
    return stations[0]


@pytest.fixture(scope="module")
def running_phoebus(phoebus_jars, live, tmp_path_factory):
    with desktop(phoebus_jars, tmp_path_factory.mktemp("home"), COMMITTED, live.ports) as phoebus:
        yield phoebus


@pytest.fixture
def phoebus(running_phoebus):
    yield running_phoebus
    warnings = running_phoebus.warnings()
    assert not warnings, "\n".join(warnings)


def picture(phoebus, name):
    time.sleep(3)  # Plots draw some seconds after their data comes.
    phoebus.do("picture", PICTURES / f"{name}.png")


def mend(live, cavity):
    live.client.put(f"SIM:{cavity}:FAULT:CLEAR", 1)
    live.client.put(f"SIM:{cavity}:RF", 1)
    live.client.wait(f"LLRF:{cavity}:STATE", "Running")
    live.client.wait(f"LLRF:{cavity}:FAULT", Fault.NONE)
    live.client.put(f"LLRF:{cavity}:FAULT:RESET", 1)


def go(phoebus, button, title):
    phoebus.do("press", button)
    return phoebus.see(
        lambda seen: title in seen["text"] and not seen["unfilled"] and not says(seen, "NO IOC")
    )


def check_every_screen(phoebus, cavity, words, name):
    for screen in SCREENS:
        phoebus.open(screen, C=cavity)
        shown = words if screen.stem not in OF_THE_LINAC else "All stations answer"
        phoebus.see(lambda seen, shown=shown: says(seen, shown) and not seen["unfilled"])
        picture(phoebus, f"{screen.stem}-{name}")
        seen = phoebus.ask("look")
        assert seen["clipped"] == [] and fits(seen, screen), screen.name


def test_healthy(phoebus):
    check_every_screen(phoebus, "CAV01", "Running", "healthy")
    phoebus.open(COMMITTED / "history.bob", C="CAV02")
    phoebus.see(lambda seen: "LLRF:CAV02:DETUNING:MAX" in seen["connected"])


def test_a_cavity_without_the_reference_or_beam_shows_no_alarm_colour(phoebus, live):
    mend(live, "CAV03")
    check_every_screen(phoebus, "CAV03", "Running", "no-reference")
    for screen in SCREENS:
        with Image.open(PICTURES / f"{screen.stem}-no-reference.png") as image:
            # An icon of the Data Browser has a few red pixels.
            colours = {rgb for count, rgb in image.convert("RGB").getcolors(2**24) if count > 30}
        assert not colours & ALARM_COLOURS, screen.name
    for screen, words in (
        ("station", "NOT USED"),
        ("station", "NO BEAM"),
        ("pulse", "No reference channel"),
    ):
        phoebus.open(COMMITTED / f"{screen}.bob", C="CAV03")
        phoebus.see(lambda seen, words=words: words in seen["text"])


@pytest.mark.parametrize(
    ("fault", "words", "other"),
    [("OSCILLATOR", "oscillator", "its cable"), ("REF_CABLE", "its cable", "oscillator")],
)
def test_the_oscillator_is_told_from_the_cable_of_the_reference(phoebus, live, fault, words, other):
    live.client.put(f"SIM:CAV02:FAULT:{fault}", 4)
    phoebus.open(COMMITTED / "station.bob", C="CAV02")
    alone = {"Fault": "MAJOR", "Reference": "MAJOR"}
    phoebus.see(lambda seen: lit(seen) == alone and any(words in it for it in seen["text"]))
    picture(phoebus, f"station-{fault}-advice")
    seen = phoebus.ask("look")
    assert seen["clipped"] == [] and not any(other in it for it in seen["text"])
    go(phoebus, "Pulse", "CAV02 pulse")
    turned = "LLRF:CAV02:PULSE:REFERENCE:PHASE:DIFF"
    phoebus.plots(lambda it: it[turned].middle == pytest.approx(4, abs=0.5))
    phoebus.see(lambda seen: "Reference channel" in seen["text"])
    picture(phoebus, f"pulse-{fault}")
    mend(live, "CAV02")


def test_a_line_of_microphonics_is_plotted_and_named(phoebus, live):
    live.client.put("SIM:CAV02:FAULT:MICROPHONICS", 400)
    phoebus.open(COMMITTED / "station.bob", C="CAV02")
    go(phoebus, "Microphonics", "CAV02 microphonics")
    # 47 Hz, at 20 pulses a second.
    seen = phoebus.see(lambda seen: says(seen, "Line at 7.0") and says(seen, "aliases"))
    assert seen["clipped"] == []
    phoebus.plots(lambda it: it["LLRF:CAV02:DETUNING:SPECTRUM"].points == 1025)
    picture(phoebus, "microphonics-line")
    mend(live, "CAV02")


def test_a_quench_is_timed_and_its_half_bandwidth_is_plotted(phoebus, live):
    phoebus.open(COMMITTED / "simulator.bob", C="CAV02")
    phoebus.do("press", "Quench")
    go(phoebus, "Captured", "CAV02 captured")
    seen = phoebus.see(lambda seen: "Quench" in seen["text"] and says(seen, "Quench 1: loaded Q"))
    assert says(seen, "a quench, from 6") and seen["clipped"] == []
    phoebus.plots(
        lambda it: it["LLRF:CAV02:FAULT:PULSE:HALF_BW"].middle == pytest.approx(25e3, 0.1)
    )
    picture(phoebus, "captured-quench")
    go(phoebus, "Station", "CAV02 station")
    phoebus.see(lambda seen: lit(seen) == {"Fault": "EARLIER"} and says(seen, "shows a quench"))
    picture(phoebus, "station-quench")
    mend(live, "CAV02")


def test_a_creeping_drift_shows_its_day_its_week_and_its_forecast(phoebus, live):
    phoebus.open(COMMITTED / "station.bob", C="CAV04")
    phoebus.see(lambda seen: says(seen, "it reaches 1 deg in") and lit(seen) == {}, 120)
    phoebus.plots(lambda it: it["LLRF:CAV04:LEAD:DAY"].last == pytest.approx(60, abs=20))
    picture(phoebus, "station-forecast")
    go(phoebus, "Trends", "CAV04 trends")
    phoebus.see(lambda seen: says(seen, " deg/h"))
    go(phoebus, "Show a week", "CAV04 week")
    phoebus.plots(lambda it: it["LLRF:CAV04:FWD_DRIFT:WEEK"].last == pytest.approx(0.6, abs=0.2))


def test_the_station_leads_with_each_value_that_is_at_fault(phoebus, live):
    phoebus.open(COMMITTED / "station.bob", C="CAV02")
    named = {pv.suffix: pv.description for pv in ALARMED_PVS}
    named |= dict.fromkeys(("OSCILLATOR", "REF_CABLE"), named["REF_DRIFT"])
    named["DROOP"] = named["FWD_DISTORTION"]
    for suffix, (size, block) in EACH_FAULT.items():
        live.client.put(f"SIM:CAV02:FAULT:{suffix}", size)

        def leads(seen, lead=named[suffix], block=block):
            with_sigma = any(text.startswith(lead) and "+/-" in text for text in seen["text"])
            titled = "The value at fault" in seen["text"]
            return with_sigma and titled and lit(seen) == {"Fault": "MAJOR", block: "MAJOR"}

        phoebus.see(leads)
        units = CAVITY_PVS[live.client.get("LLRF:CAV02:LEAD")].units
        major = live.client.get(f"LLRF:CAV02:{live.client.get('LLRF:CAV02:LEAD')}.HIHI")
        # The gauge has the major limit, in the value's units.
        edge = re.compile(rf"{major:g}(\.?0*)? {units}")
        phoebus.see(lambda seen, edge=edge: any(map(edge.fullmatch, seen["text"])))
        phoebus.plots(lambda it: abs(it["LLRF:CAV02:LEAD:DAY"].last) > 200)
        phoebus.do("picture", PICTURES / f"station-{suffix}.png")
        mend(live, "CAV02")


def test_every_part_at_fault_at_once(phoebus, live):
    # The longest text that a screen has to hold.
    sizes = {"Hz": -12000, "deg": 5, "dB": 1, "%": -30}
    for fault in FAULTS[:10]:
        factor = {"FWD_MON": -1, "REFL_MON": 2}.get(fault.suffix[6:].rpartition("_")[0], 1)
        live.client.put(f"SIM:CAV02:{fault.suffix}", factor * sizes[fault.units])
    live.client.put("SIM:CAV02:FAULT:REF_CABLE", -20)
    # So many drifts at once can be explained without the forward chain, but a droop cannot.
    live.client.put("SIM:CAV02:FAULT:DROOP", 20)
    check_every_screen(phoebus, "CAV02", "Cavity detuning, Forward chain +", "faulted")
    mend(live, "CAV02")


def test_a_cavity_without_data_hides_no_fault_in_the_header(phoebus, live):
    live.client.put("SIM:CAV03:FAULT:FWD_MON_DRIFT", 4)
    live.client.wait("LLRF:CAV03:ALARM:FWD_MON", "Major")
    live.client.put("SIM:CAV03:FAULT:STOP:PICKUP", 1)
    live.client.put("SIM:CAV01:FAULT:FWD_GAIN", 0.8)
    live.client.put("SIM:CAV02:FAULT:REC_DRIFT", 4)
    phoebus.open(COMMITTED / "overview.bob")
    phoebus.see(lambda seen: counts(seen) == "3 0 0 1 0")
    phoebus.see(lambda seen: says(seen, "Forward chain gain change +0."))
    phoebus.plots(lambda it: it["LLRF:CAV01:LEAD:DAY"].last > 300)
    picture(phoebus, "overview-no-data")
    go(phoebus, "CAV03", "CAV03 station")
    seen = phoebus.see(lambda seen: sorted(lit(seen).values()) == ["INVALID"] * 6 + ["MAJOR"] * 3)
    assert "No pulses" in seen["text"] and says(seen, "the IOC that serves the waveforms")
    assert not says(seen, "Stale") and seen["clipped"] == []
    picture(phoebus, "station-no-data")
    live.client.put("SIM:CAV03:FAULT:STOP:PICKUP", 0)
    for cavity in ("CAV01", "CAV02", "CAV03"):
        mend(live, cavity)


def test_with_rf_off_nothing_is_ok_and_the_run_up_stays(phoebus, live):
    def run_up(traces):
        (trace,) = (it for name, it in traces.items() if "REC_DRIFT:RUN_UP" in name)
        return trace

    phoebus.open(COMMITTED / "station.bob", C="CAV03")
    live.client.put("SIM:CAV03:RF", 0)
    phoebus.see(lambda seen: list(lit(seen).values()) == ["RF OFF"] * 9)
    # The three main values and their sigmas, two gains, a distortion, and six more in the loop.
    seen = phoebus.see(lambda seen: seen["text"].count("---") >= 15)
    assert "OK" not in seen["text"] and says(seen, "RF tripped or was switched off")
    before = run_up(phoebus.plots(lambda it: True))
    picture(phoebus, "station-rf-off")
    after = run_up(phoebus.plots(lambda it: True))
    assert (after.middle, after.time) == (before.middle, before.time) and abs(after.middle) < 1

    go(phoebus, "Microphonics", "CAV03 microphonics")
    phoebus.see(lambda seen: says(seen, "No spectrum: RF is off"))
    picture(phoebus, "microphonics-rf-off")
    go(phoebus, "Expert", "CAV03 expert")
    go(phoebus, "Calibrate...", "CAV03 calibrate")
    phoebus.do("press", "Calibrate now")
    phoebus.see(lambda seen: says(seen, "Calibration refused: RF is off"))
    mend(live, "CAV03")


def test_a_trip_shows_beside_the_fault_that_stood(phoebus, live):
    live.client.put("SIM:CAV01:FAULT:FWD_GAIN", 0.8)
    live.client.wait("LLRF:CAV01:ALARM:FORWARD", "Major")
    live.client.put("SIM:CAV01:RF", 0)
    size = "Last seen: Forward chain gain change +0."
    phoebus.open(COMMITTED / "overview.bob")
    phoebus.see(lambda seen: row(seen, "MAJOR", "Forward chain", "<1 min"))
    phoebus.see(lambda seen: row(seen, "RF off", "<1 min") and counts(seen) == "1 0 0 0 1")
    assert phoebus.see(lambda seen: says(seen, size))["clipped"] == []
    picture(phoebus, "overview-trip")
    go(phoebus, "CAV01", "CAV01 station")
    seen = phoebus.see(lambda seen: says(seen, size) and lit(seen)["Forward chain"] == "MAJOR")
    assert not says(seen, "nearest to its limit")
    picture(phoebus, "station-trip")
    mend(live, "CAV01")


def test_a_cut_pulse_is_called_a_trip_and_counted(phoebus, live):
    phoebus.open(COMMITTED / "simulator.bob", C="CAV01")
    phoebus.do("press", "Trip")
    go(phoebus, "Events", "CAV01 events")
    seen = phoebus.see(lambda seen: "Cause: Command" in seen["text"] and "RF off" in seen["text"])
    assert seen["clipped"] == []
    picture(phoebus, "events-trip")
    phoebus.open(COMMITTED / "overview.bob")
    phoebus.see(lambda seen: row(seen, "EARLIER", "Trip") and counts(seen) == "0 0 1 0 1")
    phoebus.see(lambda seen: says(seen, "First: CAV01"))
    mend(live, "CAV01")


def test_a_screen_gives_one_number_for_the_detuning(phoebus, live):
    def numbers(seen):
        # The texts of advice and events are of earlier pulses, and end otherwise.
        found = (
            re.fullmatch(r"(?:Cavity detuning )?(-\d{4}\.\d)( .*Hz)?", it) for it in seen["text"]
        )
        return [it[1] for it in found if it and float(it[1]) < -6000]

    live.client.put("SIM:CAV02:FAULT:DETUNING", -7000)
    for screen in ("overview", "station"):
        phoebus.open(COMMITTED / f"{screen}.bob", C="CAV02")
        phoebus.see(lambda seen: len(numbers(seen)) == 2)
        # Phoebus draws the two a moment apart, so a look may fall between them.
        looks = [numbers(phoebus.see(lambda seen: True)) for _ in range(30)]
        assert sum(len(set(it)) == 1 for it in looks) > 15, looks
    mend(live, "CAV02")


def test_the_latest_trouble_is_told_and_not_the_first_also_after_a_trip(phoebus, live):
    def tells_of_the_quench(seen):
        return row(seen, "<1 min ago", "Quench") and says(seen, "field emission")

    phoebus.open(COMMITTED / "station.bob", C="CAV01")
    live.client.put("SIM:CAV01:FAULT:DETUNING", -7000)
    live.client.wait("LLRF:CAV01:FAULT", Fault.DETUNING)
    live.client.put("SIM:CAV01:FAULT:DETUNING", 0)
    phoebus.see(lambda seen: lit(seen) == {"Fault": "EARLIER"} and says(seen, "the tuner"))
    live.client.put("SIM:CAV01:FAULT:QUENCH", 1)
    phoebus.see(lambda seen: tells_of_the_quench(seen) and not says(seen, "the tuner"))
    live.client.put("SIM:CAV01:RF", 0)
    phoebus.see(lambda seen: tells_of_the_quench(seen) and "RF off" in seen["text"])
    picture(phoebus, "station-quench-then-off")
    mend(live, "CAV01")
    phoebus.see(lambda seen: "No fault" in seen["text"] and lit(seen) == {})


def test_an_arc_is_told_and_its_pulse_stands_beside_a_healthy_one(phoebus, live):
    phoebus.open(COMMITTED / "station.bob", C="CAV03")
    for count in (1, 2):
        live.client.put("SIM:CAV03:FAULT:ARC", 1)
        phoebus.see(lambda seen, count=count: says(seen, f"came back ({count} in the last hour"))
        phoebus.see(lambda seen: lit(seen) == {"Fault": "EARLIER"})
    seen = phoebus.see(lambda seen: row(seen, "<1 min ago", "Arc") and says(seen, "arc detectors"))
    assert not says(seen, "No fault")
    picture(phoebus, "station-arc")
    phoebus.open(COMMITTED / "overview.bob")
    phoebus.see(lambda seen: row(seen, "EARLIER", "Arc", "<1 min") and counts(seen) == "0 0 1 0 0")
    picture(phoebus, "overview-arc")
    go(phoebus, "CAV03", "CAV03 station")
    go(phoebus, "Captured", "CAV03 captured")
    name = "LLRF:CAV03:FAULT:PULSE:REFLECTED:AMP"
    phoebus.plots(lambda it: it[name].points == it[f"{name}:REF"].points == 1000)
    phoebus.see(lambda seen: says(seen, "Compared with a pulse within all limits"))
    picture(phoebus, "captured-arc")
    go(phoebus, "Events", "CAV03 events")
    phoebus.see(lambda seen: says(seen, "  Arc 2: loaded Q fell"))
    mend(live, "CAV03")


def test_the_pulse_screen_shows_four_degrees_of_one_pulse_unpadded_and_freezes(phoebus, live):
    def times(traces):
        return {it.time for name, it in traces.items() if name.startswith("LLRF:CAV01:PULSE:")}

    live.client.put("SIM:CAV01:FAULT:REC_DRIFT", 4)
    phoebus.open(COMMITTED / "pulse.bob", C="CAV01")
    turned = "LLRF:CAV01:PULSE:FORWARD:PHASE:DIFF"
    traces = phoebus.plots(
        lambda it: it[turned].middle == pytest.approx(-4, abs=1.5) and len(times(it)) == 1
    )
    # Not the 4000 that the PVs have room for.
    sampled = [name for name in traces if ":PULSE:" in name and ":WHY:" not in name]
    assert {traces[name].points for name in sampled} == {1000}
    phoebus.plots(lambda it: it["LLRF:CAV01:PULSE:WHY:GAP"].middle == pytest.approx(4, abs=1))
    phoebus.see(lambda seen: says(seen, "The pickup against forward less reflected"))
    phoebus.do("press", "Freeze")
    phoebus.see(lambda seen: "Frozen" in seen["text"])
    picture(phoebus, "pulse-frozen")
    (frozen,) = times(phoebus.plots(lambda it: len(times(it)) == 1))
    time.sleep(5)
    phoebus.plots(lambda it: times(it) == {frozen}, 1)
    phoebus.see(lambda seen: says(seen, f"The pulse of {frozen[:19].replace('T', ' ')}"))
    go(phoebus, "Microphonics", "CAV01 microphonics")
    phoebus.see(lambda seen: "Frozen" in seen["text"])
    go(phoebus, "Pulse", "CAV01 pulse")
    phoebus.do("press", "Resume")
    phoebus.plots(lambda it: times(it) and frozen not in times(it))
    mend(live, "CAV01")


def test_the_question_before_a_calibration_names_the_fault(phoebus, live):
    live.client.put("SIM:CAV01:FAULT:REC_DRIFT", 4)
    made = live.client.get("LLRF:CAV01:CAL:TIME")
    phoebus.open(COMMITTED / "expert.bob", C="CAV01")
    go(phoebus, "Calibrate...", "CAV01 calibrate")
    phoebus.see(lambda seen: says(seen, "CAV01 has a fault: MAJOR Receiver chain drift +"))
    picture(phoebus, "calibrate-fault")
    assert live.client.get("LLRF:CAV01:CAL:TIME") == made
    phoebus.do("press", "Calibrate now")
    # The write ends only with the calibration, and the screen must stay alive meanwhile.
    phoebus.see(lambda seen: says(seen, "Calibrating from the next pulses"))
    phoebus.see(lambda seen: says(seen, "Zeroed: Receiver chain drift +"), 120)
    go(phoebus, "Back", "CAV01 expert")
    phoebus.do("press", "Capture")
    phoebus.see(lambda seen: says(seen, "pulses (on request)"))
    live.client.put("LLRF:CAV01:CAL:UNDO", 1)
    mend(live, "CAV01")


def test_next_and_previous_keep_the_screen_and_go_round(phoebus):
    phoebus.open(COMMITTED / "events.bob", C="CAV03")
    for button, cavity in (("Next", "CAV04"), ("Next", "CAV01"), ("Previous", "CAV04")):
        go(phoebus, button, f"{cavity} events")
        phoebus.see(lambda seen, it=cavity: f"LLRF:{it}:EVENTS" in seen["connected"])


def test_an_operator_follows_a_fault_from_the_overview(phoebus, live):
    phoebus.open(COMMITTED / "overview.bob")
    go(phoebus, "CAV04", "CAV04 station")
    phoebus.see(lambda seen: lit(seen) == {})
    go(phoebus, "Simulator", "CAV04 simulator")
    phoebus.do("type", [fault.suffix for fault in FAULTS].index("FAULT:REC_DRIFT"), 4)
    live.client.wait("LLRF:CAV04:FAULT", Fault.RECEIVER_CHAIN)
    go(phoebus, "Station", "CAV04 station")
    phoebus.see(lambda seen: lit(seen) == {"Fault": "MAJOR", "Receiver chain": "MAJOR"})

    go(phoebus, "Expert", "CAV04 expert")
    hihi = 4 * [record.suffix for record in ALARMED_PVS].index("REC_DRIFT") + 3
    phoebus.do("type", hihi, 0.5)
    phoebus.see(lambda seen: says(seen, "REC_DRIFT.HIHI was not changed: the limits must"))
    picture(phoebus, "expert-refused")
    phoebus.do("type", hihi, 7.5)
    live.client.wait("LLRF:CAV04:REC_DRIFT.HIHI", 7.5)
    go(phoebus, "Station", "CAV04 station")
    phoebus.see(lambda seen: lit(seen) == {"Fault": "MINOR", "Receiver chain": "MINOR"})
    phoebus.see(lambda seen: "7.500" in seen["text"])

    go(phoebus, "Simulator", "CAV04 simulator")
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
        phoebus.open(spoiled("pv.bob", ":LEAD:DAY<", ":NO_SUCH_PV<"), timeout=5)
    phoebus.open(spoiled("clipped.bob", ">Coupler<", ">" + "Coupler" * 9 + "<"))
    phoebus.see(lambda seen: seen["clipped"] == ["Coupler" * 9])
    assert phoebus.warnings() == []
    tall = spoiled("tall.bob", "<height>820<", "<height>920<")
    assert not fits(phoebus.open(tall), tall)
    phoebus.open(spoiled("macro.bob", ">Coupler<", ">$(NO_SUCH_MACRO)<"))
    assert any("NO_SUCH_MACRO" in warning for warning in phoebus.warnings())


def test_last_of_all_the_ioc_is_gone(phoebus, stations):
    phoebus.open(COMMITTED / "station.bob")
    stations[1].kill()
    phoebus.see(lambda seen: list(lit(seen).values()) == ["NO IOC"] * 10)
    phoebus.see(lambda seen: not any(it.endswith((" deg", " Hz")) for it in seen["text"]))
    picture(phoebus, "station-gone")
    phoebus.do("press", "Overview")
    phoebus.see(lambda seen: counts(seen) == "0 0 0 4 0" and not seen["unfilled"])
    picture(phoebus, "overview-gone")
