"""A cut pulse: when its RF ended, what came before, and whether it was a trip."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bench import SUPERCONDUCTING, Bench
from benchmarks.trips import Supervised
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.model import DRIVE, FORWARD, REFLECTED
from llrfdiag.estimator.result import Estimate, Status
from llrfdiag.estimator.supervision.events import Event, RfEnded, Trigger
from llrfdiag.estimator.supervision.lengths import PulseLengths
from llrfdiag.estimator.supervision.limits import judge
from llrfdiag.estimator.supervision.saved import SavedState
from llrfdiag.estimator.trips import CAUSE_NUMBER, Cut, Trip, TripCause
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.settings import IMPERFECT, RfSwitch

ONCE = Interlock(off_pulses=0)
# The imperfect station's forward wave is this late, by its delay and its filters.
LAG_S = 2.5e-6
DELAYS_S = {"arc": 20e-6, "quench": 150e-6, "detuning": 100e-6, "beam_lost": 20e-6}


@pytest.fixture(scope="module", params=["copper", "superconducting"])
def calibrated(request):
    settings = SUPERCONDUCTING if request.param == "superconducting" else {}
    calibration = Bench(hardware=IMPERFECT, noise=1e-3, seed=1, **settings).calibration

    def build(channels=4, **operation):
        bench = Bench(noise=1e-3, seed=2, channels=channels, **settings)
        bench.station = type(bench.station)(hardware=IMPERFECT, noise=1e-3, seed=2, **settings)
        bench.station.operate(**operation)
        bench.calibration, bench.analyzer = calibration, Analyzer(bench.cavity, calibration)
        watched = Supervised(bench)
        watched.run(20)
        return watched

    return build


def cut_by(watched, cause, at_s=700e-6, interlock=ONCE):
    watched.bench.station.fail(Failure(TripCause(cause), at_s, DELAYS_S.get(cause, 0), interlock))
    return watched.run()


def events(watched, *kinds):
    return [it for it in watched.outputs if isinstance(it, Event) and it.kind in kinds]


@pytest.mark.parametrize("cause", [*DELAYS_S, "command", "forward"])
def test_a_trip_is_timed_and_named(calibrated, cause):
    watched = calibrated()
    found, truth = cut_by(watched, cause)
    stamp_ns = watched.now[1]
    watched.run(10)
    assert watched.trips == [Trip(stamp_ns, found.cut)] and found.cut.cause == cause
    assert found.rf_end_s == pytest.approx(truth.trip.rf_end_s + LAG_S, abs=1e-6)
    assert abs(found.cut.began_s - truth.trip.began_s) < 3 * found.cut.began_sigma_s + LAG_S
    (event,) = events(watched, "trip")
    assert event.time_ns == stamp_ns and event.values["cause"] == CAUSE_NUMBER[cause]
    assert len(events(watched, "arc", "quench")) == (cause in ("arc", "quench"))
    assert [it.time_ns for it in watched.outputs if isinstance(it, Trigger)] == [stamp_ns]
    saved = [it for it in watched.outputs if isinstance(it, SavedState)][-1]
    assert saved.trips == 1 and saved.first.time_ns == stamp_ns
    assert saved.recent.fault == (cause.title() if cause in ("arc", "quench") else "Trip")
    assert set(saved.alerts) <= ({"loaded_q"} if cause in ("arc", "quench") else set())


@pytest.mark.parametrize("after_us", [6, 15, 40, 200])
@pytest.mark.parametrize("channels", [3, 4])
def test_a_cut_in_the_fill_is_a_trip_and_no_bad_input(calibrated, after_us, channels):
    watched = calibrated(channels)
    # The first pulse after RF off takes another way through the screening.
    watched.bench.station.trip(-1.0, Interlock(off_pulses=1))
    watched.run(2)
    at_s = watched.bench.cavity.timing_s.rf_on + 1e-6 * after_us
    found, _ = cut_by(watched, "command", at_s, Interlock())
    watched.run(1)
    assert found.status is Status.OK and not watched.bench.faults(found)
    assert found.rf_end_s == pytest.approx(at_s + LAG_S, abs=1.5e-6)
    assert [it.cut.cause for it in watched.trips] == ["command" if channels == 4 else "unknown"]


def test_a_cut_too_early_for_any_detuning_to_be_read_is_a_trip():
    watched = Supervised(Bench(seed=3))
    found, _ = cut_by(watched, "command", watched.bench.cavity.timing_s.rf_on + 2e-6)
    assert found.cut.cause == "command"


@pytest.mark.parametrize("beam_delay_s", [0.0, 5e-6, 30e-6, 1.0])
@pytest.mark.parametrize("searches", [True, False])
def test_beam_that_outlasts_the_cut_is_no_loss(calibrated, beam_delay_s, searches):
    watched = calibrated(beam_share=1.0)
    bench = watched.bench
    bench.analyzer = Analyzer(bench.cavity, bench.calibration, searches=searches)
    found, _ = cut_by(watched, "command", interlock=replace(ONCE, beam_delay_s=beam_delay_s))
    assert found.cut.cause == "command" and not bench.faults(found)
    assert not abs(found.loaded_q_change_percent) > 5


@pytest.mark.parametrize(
    "beam", [BunchTrain(stop_share=0.3), BunchTrain(chop_share=0.5, chop_period_us=100)]
)
def test_beam_that_ends_where_it_often_does_is_not_lost(calibrated, beam):
    watched = calibrated(flavours=((beam,), (BunchTrain(),)), beam_share=0.7)
    for at_us in range(700, 900, 17):
        assert cut_by(watched, "command", 1e-6 * at_us)[0].cut.cause == "command"
        watched.run(2)


def test_a_standing_detuning_is_no_cause(calibrated):
    watched = calibrated()
    watched.bench.station.inject(detuning_hz=0.12 * watched.bench.cavity.half_bandwidth_hz)
    watched.run(5)
    assert cut_by(watched, "forward")[0].cut.cause == "forward"


def test_a_command_that_is_held_behind_a_switch_stands(calibrated):
    found, _ = cut_by(calibrated(), "forward", interlock=replace(ONCE, switch=RfSwitch()))
    assert found.cut.cause == "forward"


def test_a_trip_outlasts_the_refusal_of_its_pulse(calibrated):
    watched = calibrated()
    bench = watched.bench
    bench.station.fail(Failure(TripCause.ARC, 700e-6, 60e-6))
    pulse, truth = bench.station.next_pulse()
    rail = 0.5 * np.abs(pulse[REFLECTED].real).max()
    pulse[REFLECTED] = np.clip(pulse[REFLECTED].real, -rail, rail) + 1j * pulse[REFLECTED].imag
    found = bench.analyzer.analyze(pulse)
    assert found.status is Status.BAD_INPUT
    outputs = watched.supervisor.step(found, *watched.now)
    (trip,) = [it for it in outputs if isinstance(it, Trip)]
    assert trip.cut.cause == "loss"
    assert trip.cut.rf_end_s == pytest.approx(truth.trip.rf_end_s + LAG_S, abs=2e-6)


@pytest.mark.parametrize("rows", [[FORWARD], [FORWARD, DRIVE], slice(None)])
def test_a_waveform_that_breaks_off_is_no_cut(calibrated, rows):
    bench = calibrated().bench
    pulse, _ = bench.station.next_pulse()
    pulse[rows, 700:] = 0
    assert bench.analyzer.analyze(pulse).cut is None


def test_a_shorter_pulse_that_stays_is_no_trip_and_is_shown(calibrated):
    watched = calibrated()
    watched.bench.station.operate(flattop_share=0.5)
    found, _ = watched.run(12)
    watched.bench.station.operate(rf_enabled=False)
    watched.run(5)
    assert not watched.trips and found.cut is None
    shown = [it.end_s for it in watched.outputs if isinstance(it, RfEnded)]
    full_s = watched.bench.cavity.timing_s.rf_off + LAG_S
    assert shown == pytest.approx([full_s, found.rf_end_s], abs=1e-6)
    assert "switched off" in events(watched, "rf_off")[0].text


def test_rf_off_names_its_trip_and_the_count_outlasts_a_restart(calibrated):
    watched = calibrated()
    cut_by(watched, "command", interlock=Interlock())
    watched.run(1)
    assert len(watched.trips) == 1
    watched.run(5)
    assert events(watched, "rf_off")[0].text == "RF is off after a trip"
    saved = [it for it in watched.outputs if isinstance(it, SavedState)][-1]
    again = calibrated()
    again.supervisor.restore(SavedState.model_validate(saved.model_dump()), *again.now)
    cut_by(again, "command")
    # No pulse at all follows this one.
    outputs = again.supervisor.tick(again.now[0] + 0.11, again.now[1])
    assert [it.values["number"] for it in outputs if isinstance(it, Event)] == [2]


def test_a_trip_is_told_at_once_and_logged_after_its_search(calibrated):
    watched = calibrated()
    bench, supervisor = watched.bench, watched.supervisor
    analyzer = Analyzer(bench.cavity, bench.calibration, searches=False)
    bench.station.fail(Failure(TripCause.ARC, 700e-6))
    pulse, _ = bench.station.next_pulse()
    before, (now_s, time_ns) = judge(analyzer.analyze(pulse), bench.limits), watched.now
    supervisor.await_search(time_ns)
    watched.outputs = supervisor.step(before, now_s, time_ns)
    assert [it.cut.cause for it in watched.trips] == ["loss"] and not events(watched, "trip")
    watched.outputs = supervisor.searched(before, judge(analyzer.again(pulse), bench.limits), now_s)
    assert not watched.trips and "after an arc at 70" in events(watched, "trip")[0].text


FULL, OFF = 950, None


def trips_among(ends_us):
    """The places of the trips in a run of pulses that end at these times."""
    lengths, trips = PulseLengths(), []
    for place, end_us in enumerate(ends_us):
        if end_us is OFF:
            trips += lengths.rf_off()
            continue
        end = Estimate(1e-6 * end_us, 0.5e-6)
        cut = Cut(TripCause.COMMAND, *end[:2], *end[:2]) if end_us < FULL else None
        trips += lengths.add(cut, end.value, 0.0, place)
    return [it.time_ns for it in trips + lengths.stop()]


@pytest.mark.parametrize(
    ("ends_us", "trips"),
    [
        ([600, *[FULL] * 9], [0]),
        ([600, OFF, OFF] * 5, [0, 3, 6, 9, 12]),
        ([600], [0]),
        ([600, 400, 800, 500, *[FULL] * 9], [0, 1, 2, 3]),
        ([400, *[600] * 9], [0]),
        ([*[600] * 20, 500, *[600] * 9], [20]),
        ([*[600] * 20, *[FULL] * 20, 600, *[FULL] * 9], [40]),
        ([600, *[FULL] * 119] * 6, [0, 120, 240]),
        ([*[600] * 9, OFF], []),
        ([900] * 3 + [800] * 3 + [700] * 3, []),
        ([900, 700, *[600] * 9], []),
        ([*range(900, 400, -20), *range(400, 940, 20), FULL], []),
        ([OFF] * 9 + [*range(400, 940, 50)] + [FULL] * 9, []),
        ([600, FULL] * 9, []),
        ([600, 700, FULL, FULL, FULL, FULL] * 5, []),
        ([FULL, OFF, OFF] * 5 + [600, OFF, OFF] * 5, []),
    ],
)
def test_only_a_length_that_is_not_set_is_a_trip(ends_us, trips):
    assert trips_among([FULL] * 10 + ends_us) == [10 + place for place in trips]


def test_cuts_at_scattered_times_are_trips_and_random_turns_are_not():
    rng = np.random.default_rng(0)
    assert len(trips_among([FULL] * 10 + rng.uniform(350, 940, 300).tolist())) >= 290
    turns = np.where(rng.random(2000) < 0.3, 600, FULL) - rng.normal(0, 0.3, 2000).clip(max=0)
    assert not trips_among([600, 600, *turns.tolist()])


def test_a_healthy_pulse_has_its_end_and_no_cut(calibrated):
    watched = calibrated()
    found, _ = watched.run()
    end_s = watched.bench.cavity.timing_s.rf_off + LAG_S
    assert math.isclose(found.rf_end_s, end_s, abs_tol=2 * found.rf_end_sigma_s) and not found.cut
