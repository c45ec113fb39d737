"""CAL:ACCEPT: what is asked, logged, stored and undone."""

import time

import pytest

import llrfdiag
from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.ioc.history.reading import open_history
from llrfdiag.report.period import Period
from llrfdiag.report.ranking import make_report
from tests.scenarios.scripts import FOLLOWING
from tests.station.rig import IDENTITY, Script, running_ioc, write_config

AGEING = {"forward_drift_deg": 4, "loaded_q_change_percent": -6}
CABLE = {"receiver_drift_deg": 37, "receiver_gain_db": -0.6}
ACCEPT, NO_CAPTURES = "CAL:ACCEPT:RECEIVER", {"captures": {"enabled": False}}


def repaired(make, **settings):
    bench = make(**settings)
    bench.play(30)
    bench.plant.inject(**AGEING, **CABLE)
    bench.play(70)
    return bench


def press(bench, suffix):
    done = bench.put(suffix)
    bench.play(40)
    return done.result()


def readings(bench):
    return [round(bench.get(it), 1) for it in ("REC_DRIFT", "REC_GAIN", "FWD_DRIFT", "QL_CHANGE")]


STANDING, ACCEPTED = [37, -0.6, 4, -6], [0, 0, 4, -6]


@pytest.mark.parametrize("settings", [{}, pytest.param(IDENTITY, marks=pytest.mark.slow)])
def test_it_is_logged_outlasts_a_restart_and_is_undone(make, settings):
    bench = repaired(make, keys=NO_CAPTURES, **settings)
    assert readings(bench) == STANDING
    question = bench.get(f"{ACCEPT}:CONFIRM")
    assert (
        "drift +37.0" in question and "gain change -0.6" in question and "Forward" not in question
    )
    assert not press(bench, ACCEPT)
    assert readings(bench) == ACCEPTED and bench.get("FAULT") == "Forward chain"
    assert "Receiver chain was accepted at" in bench.get("CAL:TEXT")
    (event,) = bench.events("accepted")
    assert event.text.startswith("Receiver chain accepted by 'tester' at 127.0.0.1. Zeroed: Rec")
    assert event.faults == ("receiver_chain",)
    assert event.values == pytest.approx(CABLE, abs=0.02)
    assert "cleared after its acceptance" in bench.events("cleared")[0].text

    bench.start()
    bench.play(10)
    assert readings(bench) == ACCEPTED and bench.get("CAL:ZEROED").startswith("Zeroed: Rec")
    assert not press(bench, "CAL:UNDO")
    assert readings(bench) == STANDING and "accepted" not in bench.get("CAL:TEXT")
    assert bench.get("CAL:ZEROED") == ""


@pytest.mark.slow
def test_a_report_just_after_steps_has_what_the_pvs_read(make):
    def assert_reported(**due):
        period = Period.from_whole_hour(time.time() - 3600, time.time() + 0.1)
        values = make_report(bench.config, period).stations["CAV01"].values
        for key, pair in due.items():
            assert (values[key].latest, values[key].total) == pytest.approx(pair, abs=0.05), key

    bench = repaired(make, keys=NO_CAPTURES)
    press(bench, ACCEPT)
    # This one raises no alarm, so no event has its size.
    bench.plant.inject(forward_drift_deg=4.5)
    bench.play(40)
    bench.stop()
    assert_reported(receiver_drift_deg=(0, 37), forward_drift_deg=(4.5, 4.5))
    bench.start()
    bench.play(10)
    press(bench, "CAL:UNDO")
    bench.stop()
    assert_reported(receiver_drift_deg=(37, 37), loaded_q_change_percent=(-6, -6))


@pytest.mark.slow
def test_totals_since_commissioning_take_no_step_at_an_accept_a_restart_or_an_undo(make):
    bench = repaired(make, keys=NO_CAPTURES)
    for step in (ACCEPT, "CAL:ACCEPT:QL", "restart", "CAL:UNDO", "CAL:UNDO"):
        # Each in an hour of its own, and in the middle of a second.
        bench.stall(3600)
        bench.play(13)
        if step == "restart":
            bench.stop()
            bench.start()
        else:
            assert not press(bench, step)
        bench.play(60)
    bench.stop()
    assert readings(bench) == [0, 0, 4, 0]
    with open_history(bench.folder / "history.sqlite") as history:
        hours = history.hours(*history.span())
    for key, size in (AGEING | CABLE).items():
        assert hours.values[key].total[1:] == pytest.approx([size] * 5, abs=0.03), key


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "zeroed"), [(ACCEPT, "REC_DRIFT"), ("CAL:ACCEPT:FORWARD", "FWD_DRIFT")]
)
def test_it_holds_across_a_change_of_the_timing(make, suffix, zeroed):
    bench = make(keys=NO_CAPTURES, **FOLLOWING)

    def fill(fill_us):
        bench.timing.items.append({"FILL": fill_us})
        bench.play(90)
        return {it: round(bench.get(it)) for it in ("REC_DRIFT", "FWD_DRIFT")}

    fill(325)
    bench.plant.inject(forward_drift_deg=4, receiver_drift_deg=20)
    standing = fill(360)
    assert standing == {"REC_DRIFT": 20, "FWD_DRIFT": 4}
    assert not press(bench, suffix)
    assert fill(360) == fill(325) == standing | {zeroed: 0}


@pytest.mark.slow
def test_a_capture_reads_as_the_ioc_did(make):
    bench = repaired(make)
    press(bench, ACCEPT)
    bench.put("CAPTURE")
    bench.play(20)
    last = list(llrfdiag.analyze(bench.config_path, bench.get("CAPTURE:FILE")))[-1]
    assert [round(last.receiver_drift_deg, 1), round(last.forward_drift_deg, 1)] == [0, 4]


def test_a_full_calibration_lists_what_is_below_the_limits_too(make):
    question = repaired(make, keys=NO_CAPTURES).get("CAL:CONFIRM")
    assert "MAJOR Receiver chain drift +37.0" in question and "CAL:ACCEPT" in question
    assert "Loaded Q change since calibration -6.0" in question.replace("-5.99", "-6.0")
    assert question.endswith("Calibrate all the same?")


@pytest.mark.slow
def test_a_refusal_says_why_and_changes_nothing(make):
    bench = repaired(make, keys=NO_CAPTURES)
    stored = (bench.folder / "calibration.json").read_bytes()
    bench.plant.inject(ramp_s=20, receiver_drift_deg=39)
    bench.play(40)
    assert "still moving" in press(bench, ACCEPT)
    assert "Accepting Receiver chain refused: it is still moving" in bench.get("CAL:TEXT")
    assert "by 'tester'" in bench.events("refused")[0].text

    bench.put("CAL:ACCEPT:REFERENCE")
    for other in ("CAL:START", "CAL:UNDO", ACCEPT):
        with pytest.raises(ValueError, match="under way"):
            bench.put(other)
    bench.play(40)
    assert "there is no reference input" in bench.get("CAL:TEXT")
    bench.play(30, lambda pulse: pulse.fill(0))
    with pytest.raises(ValueError, match="RF"):
        bench.put(ACCEPT)
    assert (bench.folder / "calibration.json").read_bytes() == stored
    assert not bench.events("accepted")


def test_it_never_replaces_a_file_that_cannot_be_used(make):
    bench = make(keys=NO_CAPTURES)
    (bench.folder / "calibration.json").write_text("{")
    bench.start()
    bench.play(10)
    with pytest.raises(ValueError, match="no calibration to change"):
        bench.put(ACCEPT)


@pytest.mark.slow
def test_a_client_accepts_a_new_pickup_cable(tmp_path, events):
    with Script() as script, running_ioc(write_config(tmp_path), script.port) as (_, ioc):
        script.wait_watched(150)
        script.keep_pace_with(ioc)
        script.play_until(lambda: ioc.get("STATE") == "Running")
        script.station.inject(**AGEING, **CABLE)
        script.play_until(lambda: ioc.get("FAULT") == "Multiple")
        ioc.says(f"{ACCEPT}:CONFIRM", "Receiver chain drift +3")
        # It has to have been steady for some seconds.
        script.play(7 * 40)
        ioc.press(ACCEPT)
        script.play_until(lambda: ioc.get("FAULT") == "Forward chain")
        ioc.near("REC_DRIFT", 0, 0.1)
        ioc.near("FWD_DRIFT", 4, 0.1)
    (event,) = events("accepted")
    assert event["values"] == pytest.approx(CABLE, abs=0.05) and "127.0.0.1" in event["text"]
    assert list(load_calibration(tmp_path / "state/CAV01/calibration.json").accepted) == [
        "receiver_chain"
    ]
