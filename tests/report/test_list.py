"""What goes on the maintenance list, in which order, and what does not."""

import numpy as np
import pytest

from llrfdiag.estimator.linac.order import Finding
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.estimator.supervision.remedies import setpoint_advice
from llrfdiag.estimator.trips import CAUSE_NUMBER, TripCause
from llrfdiag.ioc.history.writing import write_history
from llrfdiag.ioc.publish.limits import LIMITS_FORMAT
from llrfdiag.report.outlook import find_ramp, outlook
from llrfdiag.report.period import DAY_S, HOUR_S
from tests.report.linac import (
    AGO,
    DAYS,
    DETUNING,
    END_S,
    GAIN,
    RECEIVER,
    Linac,
    alarm,
    event,
    linac_trip,
    listed,
)

COOLED = {"east": {"shares": "cooling", "cavities": ["C1", "C2", "C3", "C4"]}}
TOGETHER = "Cavity detuning moved together by about +3000 Hz. Inspect the cooling of group east."


def trip(ago, cause):
    return event(ago, "trip", severity=1, cause=CAUSE_NUMBER[cause])


def common(ago, **values):
    names, text = ("C1", "C2", "C3", "C4"), TOGETHER if values else "It has ended."
    return event(ago, "common", text, DETUNING, int(bool(values)), names, **values)


def test_each_kind_of_problem_has_its_place(tmp_path):
    linac = Linac(tmp_path, 7)
    linac.write("C1", events=[event(ago, "arc") for ago in (1, 2, 3)])
    linac.write("C2", {DETUNING: np.maximum(10 - AGO, 0) * 100})
    linac.write("C3", {RECEIVER: 1.5 * (AGO < 2)}, alarm(RECEIVER, 2))
    linac.write("C4", {RECEIVER: -4.0 * (AGO < 9)}, alarm(RECEIVER, 9, level=2))
    linac.write("C5", events=[event(2, "arc"), *alarm(RECEIVER, 3, 2.99)])
    calibrations = [event(ago, "calibration", **{GAIN: -0.12}) for ago in (10, 6, 2)]
    linac.write("C6", {GAIN: -0.03 * ((14 - AGO) % 4)}, calibrations)
    report = linac.report()
    assert listed(report.items) == [
        ("C4", "FAULT", "NOW"),
        ("C3", "FAULT", "THIS_WEEK"),
        ("C1", "LOSSES", "THIS_WEEK"),
        ("C6", "AGEING", "THIS_WEEK"),
        ("C2", "DRIFT", "PLAN"),
    ]
    major, _, arcs, ageing, drift = (it.findings[0] for it in report.items)
    assert (major.part, major.value.latest) == ("Receiver chain", pytest.approx(-4, abs=0.05))
    assert "23 May 2026" in major.limit and "pickup cable" in major.inspect
    assert arcs.size == "3 arcs" and "arc detectors" in arcs.inspect
    assert ageing.value.total == pytest.approx(-0.42, abs=0.01)
    assert "3 calibrations took -0.36 dB" in ageing.details[0]
    assert drift.limit.startswith("About 15 days to the minor limit of +2500 Hz")
    assert [(it.title, len(it.findings)) for it in report.notes] == [("C5", 2)]


@pytest.mark.parametrize(
    ("doubt", "start"),
    [("", "To undo that"), (" The same data would come from another.", "Only if it is")],
)
def test_a_setpoint_is_advised_for_the_present_size(tmp_path, doubt, start):
    linac, inspect = Linac(tmp_path, 1), Location.RECEIVER_CHAIN.inspect
    text = f"MINOR: Receiver chain +1.00 deg.{doubt} {inspect} {setpoint_advice(1, 0)}"
    linac.write("C1", {RECEIVER: 2.55}, [event(9, "fault", text, RECEIVER, 1)])
    page = linac.page().partition('id="glance"')[0]
    assert start in page and doubt in page and page.count("setpoint") == 1
    assert "phase setpoint 2.5" in page


def test_a_fault_that_came_within_the_last_mean_has_its_whole_size(tmp_path):
    linac, half_hour = Linac(tmp_path, 1), 1 / 48
    fault = event(half_hour, "fault", "MAJOR: Receiver chain.", RECEIVER, 2, **{RECEIVER: 4.0})
    linac.write("C1", {RECEIVER: 2.0 * (AGO < 1 / 24)}, [fault])
    (finding,) = linac.report().items[0].findings
    assert finding.size.startswith("Drift +4.0") and "setpoint 4.00 deg above" in finding.inspect
    assert finding.value.total == pytest.approx(4)


@pytest.mark.parametrize("returned", [False, True])
def test_a_fault_says_that_its_station_is_out_of_service(tmp_path, returned):
    service = [event(3, "service", until_s=END_S + DAY_S), *[event(1, "service")] * returned]
    linac = Linac(tmp_path, 1)
    linac.write("C1", {RECEIVER: 2.0 * (AGO < 2)}, service + alarm(RECEIVER, 2))
    (finding,) = linac.report().items[0].findings
    assert ("out of service since 29 May" in finding.limit) != returned


def test_a_receiver_that_turns_its_own_beam_phase_is_listed_once(tmp_path):
    linac, beam, drift = Linac(tmp_path), "beam_phase_drift_deg", 2.0 * (AGO < 2)
    linac.write("C1", {RECEIVER: drift}, alarm(RECEIVER, 2))
    write_history(linac.history("C1"), (END_S - DAYS * DAY_S) * 10**9, {beam: drift})
    linac.log([event(2, "beam_origin", "At C1 alone. Inspect it.", None, 0, ("C1",), **{beam: 2})])
    report = linac.report()
    assert listed(report.items) == [("C1", "FAULT", "THIS_WEEK")]
    assert [it.part for it in report.items[0].findings] == ["Receiver chain", "Beam phase"]


def test_a_passing_fault_does_not_hide_a_drift(tmp_path):
    linac, fault = Linac(tmp_path, 1), 3000 * ((AGO < 3.2) & (AGO > 3))
    linac.write("C1", {DETUNING: np.maximum(8 - AGO, 0) * 200 + fault}, alarm(DETUNING, 3.2, 3))
    (item,) = linac.report().items
    assert item.findings[0].value.outlook.in_s == pytest.approx(4.5 * DAY_S, rel=0.05)


def test_a_drift_of_some_hours_is_found_in_the_minutes(tmp_path):
    linac, hours = Linac(tmp_path, 1), np.arange(360) / 60
    linac.write("C1")
    drift = 0.1 * hours + np.random.default_rng(0).normal(0, 0.02, hours.size)
    write_history(linac.history("C1"), END_S * 10**9, {RECEIVER: drift}, step_ns=60 * 10**9)
    (item,) = linac.report(7, -0.25).items
    assert item.findings[0].value.outlook.in_s == pytest.approx(4 * HOUR_S, rel=0.1)


@pytest.mark.parametrize("minutes", range(2, 9))
def test_a_step_in_the_first_minutes_is_not_taken_for_scatter(tmp_path, minutes):
    linac = Linac(tmp_path, 1)
    drift = np.r_[np.zeros(minutes - 2), 1.5, 4] + np.random.default_rng(0).normal(0, 0.01, minutes)
    write_history(linac.history("C1"), END_S * 10**9, {RECEIVER: drift}, step_ns=60 * 10**9)
    station = linac.report(7, -0.25).stations["C1"]
    assert station.values[RECEIVER].sigma < 0.1


def test_an_earlier_period_has_what_stood_then(tmp_path):
    linac = Linac(tmp_path, 1)
    linac.write("C1", {RECEIVER: 2.0 * ((AGO < 10) & (AGO > 8))}, alarm(RECEIVER, 10, 8))
    assert listed(linac.report(12, 9).items) == [("C1", "FAULT", "THIS_WEEK")]
    assert linac.report(14, 11).items == linac.report().items == []
    assert listed(linac.report(14).items) == [("C1", "PASSING_FAULT", "PLAN")]


def test_a_fault_that_was_calibrated_away_is_listed_once(tmp_path):
    linac = Linac(tmp_path, 1)
    events = [*alarm(RECEIVER, 9.5, 9), event(9, "calibration", **{RECEIVER: 2.0})]
    linac.write("C1", {RECEIVER: 2.0 * ((AGO < 9.5) & (AGO > 9))}, events)
    assert listed(linac.report(14, 7).items) == [("C1", "AGEING", "PLAN")]
    later = linac.report()
    assert (later.items, listed(later.notes)) == ([], [("C1", "AGEING", "NOTE")])


@pytest.mark.parametrize(
    ("configured", "edited", "count"), [(1, 0.3, 1), (2, 0.3, 0)], ids=["edited", "since changed"]
)
def test_edited_limits_count_as_they_do_in_the_ioc(tmp_path, configured, edited, count):
    linac = Linac(tmp_path, 1)
    linac.write("C1", {RECEIVER: 0.5})
    bands = {"configured": [-3, -configured, configured, 3], "edited": [-3, -edited, edited, 3]}
    LIMITS_FORMAT.save(linac.state / "C1" / "limits.json", {"limits": {RECEIVER: bands}})
    assert len(linac.report().items) == count
    assert ("±0.3 (edited)" in linac.page()) == bool(count)


def test_only_the_station_that_went_first_is_listed_for_trips(tmp_path):
    linac, times = Linac(tmp_path, 4), (1, 2, 3)
    linac.write("C1", events=[trip(ago, TripCause.FORWARD) for ago in times])
    linac.write("C2", events=[trip(ago, TripCause.COMMAND) for ago in times])
    # The linac has no record of these, but the first station's pulses show that it only followed.
    linac.write("C3", events=[trip(ago + 0.5, TripCause.BEAM_LOST) for ago in times])
    linac.write("C4", events=[trip(ago + 0.5, TripCause.DETUNING) for ago in times])
    linac.log([linac_trip(ago, Finding.STATION, ("C1", "C2")) for ago in times])
    first, own = linac.report().items
    assert (first.title, own.title) == ("C1", "C4")
    assert (
        first.findings[0].size == "Went first in 3 trips of the linac, 3 under a standing command"
    )
    assert "modulator" in first.findings[0].inspect and "tuner" in own.findings[0].inspect


def test_an_only_station_does_not_go_first(tmp_path):
    linac, times = Linac(tmp_path, 1), (1, 2, 3)
    linac.write("C1", events=[trip(ago, TripCause.FORWARD) for ago in times])
    linac.log([linac_trip(ago, Finding.STATION, ("C1",)) for ago in times])
    page = linac.page()
    assert "3 trips, 3 under a standing command" in page and "went first" not in page.lower()


def test_a_mean_that_straddles_a_new_zero_is_not_the_present_value(tmp_path):
    linac, accepted = Linac(tmp_path, 1), event(1 / 48, "accepted", "", RECEIVER, **{RECEIVER: 37})
    linac.write("C1", {RECEIVER: 12.0 * (AGO < 1 / 24)}, [accepted])
    value = linac.report().stations["C1"].values[RECEIVER]
    assert (value.latest, value.total, value.level) == (0, 37, 0)


def test_a_value_that_an_accept_left_alone_keeps_its_reading(tmp_path):
    linac, values = Linac(tmp_path, 1), {"forward_drift_deg": 4, GAIN: 0}
    linac.write("C1", {GAIN: -0.1}, [event(1 / 48, "accepted", "", GAIN, **values)])
    assert linac.report().stations["C1"].values[GAIN].latest == pytest.approx(-0.1, abs=0.01)


@pytest.mark.parametrize(
    ("finding", "inspect"), [(Finding.TIE, "interlock"), (Finding.UNDECIDED, "clocks")]
)
def test_trips_without_a_first_are_listed_and_blame_no_station(tmp_path, finding, inspect):
    linac, times = Linac(tmp_path), (1, 2, 3)
    for name in linac.names:
        linac.write(name, events=[trip(ago, TripCause.COMMAND) for ago in times])
    linac.log([linac_trip(ago, finding, ("C1", "C2")) for ago in times])
    items = linac.report().items
    assert listed(items) == [("LINAC", "TRIPS", "THIS_WEEK")]
    assert inspect in items[0].findings[0].inspect


@pytest.mark.parametrize("logged", [True, False], ids=["seen by the linac", "too slow for it"])
def test_a_common_cause_is_one_item_and_hides_no_fault(tmp_path, logged):
    linac = Linac(tmp_path, 8, COOLED)
    for name, size in (("C1", 3000), ("C2", 3200), ("C3", 2900), ("C4", 9000), ("C8", -3000)):
        linac.write(name, {DETUNING: size * (AGO < 2)}, alarm(DETUNING, 2))
    linac.log([common(2, detuning_hz=3000)] * logged)
    own, together, other = linac.report().items
    assert (own.title, other.title, together.stations[:3]) == ("C4", "C8", ("C1", "C2", "C3"))
    assert "the cooling of group east" in together.findings[0].inspect


@pytest.mark.parametrize("ended", [True, False], ids=["ended", "forgotten in a restart"])
def test_a_common_move_that_is_over_explains_no_later_fault(tmp_path, ended):
    linac, move = Linac(tmp_path, 5, COOLED), 3000 * ((AGO < 6) & (AGO > 5.9))
    for name in ("C1", "C2"):
        linac.write(name, {DETUNING: move}, alarm(DETUNING, 6, 5.9))
    linac.write("C3", {DETUNING: move + 3000 * (AGO < 2)}, alarm(DETUNING, 2))
    hovering = [it for ago in (6, 4, 3, 2) for it in alarm(DETUNING, ago, ago - 0.1)]
    linac.write("C4", {DETUNING: move}, hovering)
    linac.log([common(6, detuning_hz=3000), *[common(5.9)] * ended])
    report = linac.report()
    assert [it.title for it in report.items] == ["C3", "C4"]
    assert [it.title for it in report.notes] == ["C1 to C4"]


def test_the_time_to_a_limit_lies_in_its_range():
    rng, band, errors = np.random.default_rng(0), Band(-3, -1, 1, 3), []
    for _ in range(40):
        days, left = rng.uniform(4, 15), rng.uniform(2, 10)
        # A wander of 0.03 degrees that takes six hours.
        wander = np.convolve(rng.normal(size=760), np.exp(-np.arange(41) / 6), "valid") * 0.016
        ramp = np.maximum(np.arange(-719, 1) / 24 + days, 0) / (days + left)
        if found := find_ramp(ramp + wander, HOUR_S):
            ahead = outlook(found, band)
            errors.append(abs(ahead.in_s - left * DAY_S) / ahead.sigma_s)
    assert len(errors) >= 36 and max(errors) < 3 and np.median(errors) > 0.15
