"""The order of stations in a trip, from made-up outputs of their supervisors."""

import math
import random

import pytest

from llrfdiag.estimator.linac.evidence import (
    MOST_NUMBERS,
    Evidence,
    Occasion,
    Shown,
    Sign,
    Why,
    pulses_to_save,
)
from llrfdiag.estimator.linac.evidence_log import EvidenceLog
from llrfdiag.estimator.linac.layout import Group, Layout, Shares
from llrfdiag.estimator.linac.story import tell
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.events import Event, EventKind
from llrfdiag.estimator.supervision.health import Circumstances
from llrfdiag.estimator.supervision.limits import symmetric_limits
from llrfdiag.estimator.supervision.saved import LossOnset
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.estimator.trips import Cut, Trip, TripCause

NAMES = tuple("ABCDEF")
LAYOUT = Layout(NAMES, (Group("east", Shares.MODULATOR, ("B", "C")),))
ZERO_NS, PERIOD_NS, MASK = 1_800_000_000 * 10**9 + 2**27, 10**8, 0x1FFFF
BEAM = Diagnosis(Status.OK, beam_loading=0.2)
NO_BEAM, OFF = Diagnosis(Status.OK, beam_loading=0.0), Diagnosis(Status.RF_OFF)
BAD = Diagnosis(Status.BAD_INPUT)


def cut(cause, began_us, end_us=None, sigma_us=0.5):
    end_s = 1e-6 * (end_us or began_us)
    found = Cut(TripCause(cause), end_s, 0.3e-6, 1e-6 * began_us, 1e-6 * sigma_us)
    return lambda time_ns: Trip(time_ns, found)


def loss(kind, onset_us):
    return lambda ns: LossOnset(time_ns=ns, onset_s=1e-6 * onset_us, sigma_s=1e-6, kind=kind)


def fault(time_ns):
    return Event("", EventKind.FAULT, time_ns, "", (Location.FORWARD_CHAIN,))


def station(signs=(), *, states=None, offset_s=0.0, every=1, mask=0, last=4, **settings):
    """Gives evidence for an occasion. `signs` and `states` are by pulse."""
    log, signs = EvidenceLog(mask), dict(signs)
    for pulse in range(-60, last + 1):
        if pulse % every == 0:
            true_ns = ZERO_NS + pulse * PERIOD_NS
            time_ns = true_ns + round(1e9 * offset_s)
            time_ns += ((pulse + 100) - time_ns % 10**9 % (mask + 1)) if mask else 0
            log.pulse(time_ns, true_ns + 3_000_000, states(pulse) if states else BEAM)
            log.take(signs[pulse](time_ns) if pulse in signs else None)
    timing = Timing(0.0, 2e-4, 1e-3, settings.get("beam_on"))
    cavity = Cavity(1e4, None, settings.get("sample_s", 1e-6), timing)
    return lambda occasion: log.evidence(cavity, occasion)


def story(others=None, why=Why.TRIP, missing=None, pulse_id=None, **stations):
    occasion, missing = Occasion(why, ZERO_NS, "", pulse_id), missing or {}
    evidence = {
        name: Evidence.from_numbers(stations.get(name, others or station())(occasion).to_numbers())
        for name in NAMES
        if name not in missing
    }
    return tell(LAYOUT, evidence, occasion, missing)


def test_an_arc_goes_first_though_the_interlock_cuts_all_at_once():
    told = story(station({0: cut("command", 640)}), C=station({0: cut("arc", 612, 640)}))
    assert told.first == "C"
    assert told.text == (
        "C went first: arc at 612.0 +/- 0.5 us (RF ended at 640 us)."
        " Then A, B, D to F: command withdrawn at 640 us."
    )
    event = told.event
    assert (event.station, event.kind, event.time_ns) == ("LINAC", "linac_trip", ZERO_NS)
    assert event.cavities == tuple("CABDEF") and event.values["finding"] == 1
    assert told.along["C"] == (0, pytest.approx(612e-6))


def test_timestamps_that_count_only_nanoseconds_do_not_hold_the_story_up():
    occasion = Occasion(Why.TRIP, ZERO_NS)
    sound = station()(occasion)
    counting = tuple((ZERO_NS + k, state) for k, (_, state) in enumerate(sound.pulses))
    stations = dict.fromkeys("ABC", sound._replace(pulses=counting))
    stations["D"] = sound._replace(delay_s=1.0)
    assert "The timestamps of D seem" in tell(LAYOUT, stations, occasion).text


def test_beam_that_came_back_before_the_trip_did_not_go_first():
    def states(pulse):
        return NO_BEAM if pulse in (-4, -3) else BEAM

    others = station(states=states)
    assert story(others, C=station({0: cut("arc", 612, 640)}, states=states)).first == "C"
    assert story(others, Why.TRIP_PV).first == "None: beam lost first"
    assert story(others, Why.TRIP_PV, {"A": "down"}).first == "None of those seen"


def test_a_loss_came_before_its_own_end_however_wide_its_sigma():
    quench = station({0: cut("quench", 630, 640, sigma_us=20)})
    assert story(station({0: cut("command", 640)}), E=quench).first == "E"
    assert story(A=station({0: cut("command", 625)}), E=quench).first == "Tie"


def test_the_pulse_counts_before_the_time_within_it():
    told = story(A=station({1: cut("arc", 300, 310)}), F=station({0: cut("forward", 900)}))
    assert told.first == "F"
    assert "Then A: arc at 300.0 +/- 0.5 us (RF ended at 310 us), 1 pulse later." in told.text


@pytest.mark.parametrize(
    ("other", "first"),
    [
        (station({0: cut("arc", 504, 600)}), "B"),
        (station({0: cut("arc", 504, 600, sigma_us=2)}), "Tie"),
        (station({0: cut("arc", 504, 600)}, sample_s=4e-6), "Tie"),
        (station({0: cut("arc", 530, 600)}, beam_on=340e-6), "Tie"),
        (station({0: cut("arc", 550, 600)}, beam_on=340e-6), "B"),
    ],
)
def test_a_tie_is_within_the_sigmas_a_sample_or_the_beam_gates(other, first):
    told = story(B=station({0: cut("arc", 500, 600)}, beam_on=300e-6), C=other)
    assert told.first == first
    assert ("the group east, and share their modulator" in told.text) == (first == "Tie")


def test_an_interlock_alone_blames_no_station():
    told = story(station({0: cut("command", 640)}))
    assert told.first == "Tie"
    assert "All 6 stations: command withdrawn at 640 us. None shows a cause" in told.text


def test_lost_beam_is_an_effect_unless_it_came_before_any_failure():
    others = station({0: cut("beam_lost", 500, 560)})
    told = story(others, D=station({0: cut("forward", 490)}))
    assert told.first == "D"
    assert told.text.index("beam lost at 500 us") < told.text.index("RF ended without")
    for told in (story(others), story(others, D=station({0: cut("arc", 530, 560)}))):
        assert told.order.first == ()
        assert told.text.startswith("No station went first: the beam was lost before any RF")


def test_stations_that_miss_the_beam_only_in_the_next_pulse_say_nothing_of_the_order():
    others = station(states=lambda pulse: NO_BEAM if pulse > 0 else BEAM)
    told = story(others, A=station({0: cut("beam_lost", 500, 560)}))
    assert told.text.endswith(
        "A: beam lost at 500.0 +/- 0.5 us. Then A: RF ended without beam at 560.0 +/- 0.3 us."
    )
    assert told.order.first == ()
    blind = station(states=lambda pulse: NO_BEAM if pulse > -3 else BEAM)
    assert story(others, A=blind, B=station({0: cut("arc", 500, 560)})).first == "B"


def test_one_station_that_sees_the_beam_go_early_does_not_acquit_the_first():
    told = story(
        station({0: cut("beam_lost", 500, 560)}),
        A=station({0: cut("beam_lost", 400, 560)}),
        D=station({0: cut("forward", 490)}),
    )
    assert told.first == "D"


@pytest.mark.parametrize(
    ("sign", "doubted"),
    [(cut("command", 501), True), (cut("command", 490), False), (cut("arc", 500, 510), False)],
)
def test_a_bare_cut_as_the_beam_goes_may_not_be_the_cause(sign, doubted):
    told = story(A=station({0: sign}), B=station({0: cut("beam_lost", 500, 560)}))
    assert told.first == "A"
    assert ("The beam may have been lost first" in told.text) == doubted


def test_beam_that_went_in_an_earlier_pulse_goes_first_but_not_interleaved_beam():
    trip = {0: cut("arc", 500, 510)}
    for states, first in (
        (lambda pulse: NO_BEAM if pulse >= -2 else BEAM, "None: beam lost first"),
        (lambda pulse: NO_BEAM if pulse >= 0 else BEAM, "B"),
        (lambda pulse: NO_BEAM if pulse % 4 else BEAM, "B"),
    ):
        assert story(station(states=states), B=station(trip, states=states)).first == first


@pytest.mark.parametrize(
    ("pulses", "first"), [([0], "A"), ([-1], "A"), ([-3], "B"), ([-3, -2, -1], "A")]
)
def test_a_loss_that_left_the_rf_on_counts_if_it_led_up_to_the_trip(pulses, first):
    lossy = station(dict.fromkeys(pulses, loss("quench", 400)))
    told = story(A=lossy, B=station({0: cut("command", 700)}))
    assert told.first == first
    assert ("Before that, A: quench" in told.text) == (first == "B")


def test_a_quench_of_long_standing_is_not_the_first():
    lossy = station(dict.fromkeys(range(-60, 5), loss("quench", 400)))
    assert story(A=lossy, B=station({0: cut("arc", 700, 710)})).first == "B"


def test_a_search_that_ends_late_places_the_trip():
    for outputs in ([cut("unknown", 640), loss("arc", 612)], [loss("arc", 612), cut("loss", 640)]):
        log = EvidenceLog()
        log.pulse(ZERO_NS, None, BEAM)
        for output in outputs:
            log.take(output(ZERO_NS))
        cavity = Cavity(1e4, None, 1e-6, Timing(0, 2e-4, 1e-3))
        (sign,) = log.evidence(cavity, Occasion(Why.TRIP, ZERO_NS)).signs
        assert (sign.shown, sign.began_s, sign.rf_end_s) == ("arc", 1e-6 * 612, 1e-6 * 640)


@pytest.mark.parametrize(
    ("short", "last", "first"), [([0], 2, "A"), ([0], 20, "B"), ([-6, 0], 2, "B"), ([0, 1], 2, "B")]
)
def test_a_short_pulse_counts_until_it_is_known_to_be_no_trip(short, last, first):
    pulse = BEAM._replace(cut=cut("forward", 400)(0).cut)
    waiting = station(states=lambda it: pulse if it in short else BEAM, last=last)
    assert story(A=waiting, B=station({0: cut("arc", 500, 510)})).first == first


@pytest.mark.parametrize("step_us", [-10, 10])
def test_a_station_whose_pulse_length_is_being_ramped_did_not_go_first(step_us):
    def ramped(pulse):
        short = BEAM._replace(cut=cut("command", 600 + step_us * pulse)(0).cut)
        return short if pulse > -20 else BEAM

    told = story(A=station(states=ramped, last=3), B=station({0: cut("arc", 500, 510)}))
    assert told.event.cavities == ("B",)


def test_rf_that_went_off_between_two_pulses():
    def off_from(first):
        return station(states=lambda pulse: OFF if pulse >= first else BEAM)

    trip = station({0: cut("arc", 500, 510)})
    assert story(A=off_from(0), B=trip).text.startswith("A went first: RF went off between")
    assert story(A=off_from(1), B=trip).first == "B"
    assert story(A=off_from(-30), B=trip).first == "B"
    assert story(A=station(states=lambda pulse: BEAM if pulse % 2 else OFF), B=trip).first == "B"


def test_a_slower_station_may_have_gone_off_at_any_time_since_its_last_pulse():
    slow = station(states=lambda pulse: OFF if pulse >= 0 else BEAM, every=4)
    assert story(A=slow, B=station({-2: cut("arc", 500, 510)})).first == "Tie"
    told = story(A=station(every=4), B=station({-2: cut("arc", 500, 510)}))
    assert (told.first, told.order.unseen) == ("B", {})


def test_pulses_that_stopped():
    log, limits = EvidenceLog(), symmetric_limits(1e4)
    supervisor = Supervisor("A", limits, 3, (), Circumstances(0.1))
    for pulse in range(-20, 30):
        time_ns, outputs = ZERO_NS + pulse * PERIOD_NS, []
        if pulse < -1:
            log.pulse(time_ns, time_ns + 3_000_000, BEAM)
            outputs = supervisor.step(BEAM, pulse / 10, time_ns)
        for output in (*outputs, *supervisor.tick(pulse / 10, time_ns)):
            log.take(output)
    cavity = Cavity(1e4, None, 1e-6, Timing(0, 2e-4, 1e-3))
    told = story(A=lambda it: log.evidence(cavity, it), B=station({0: cut("command", 500)}))
    assert told.text.startswith("A went first: pulses stopped.")


def test_a_fault_goes_first_only_if_the_trip_has_no_other_cause():
    drifting = station({-2: fault})
    assert story(why=Why.TRIP_PV, A=drifting).text == "A went first: Forward chain fault."
    told = story(A=drifting, B=station({0: cut("arc", 500, 510)}))
    assert told.first == "B"
    assert told.text.endswith("Before that, A: Forward chain fault, 2 pulses earlier.")
    told = story(why=Why.BUTTON, A=drifting)
    assert (told.first, told.event.severity) == ("None", 0)


def test_stations_that_were_not_seen_are_named():
    told = story(
        missing=dict.fromkeys("EF", "shard 2 is down"),
        A=station(last=-1),
        B=station({0: cut("arc", 500, 510)}),
        C=station(states=lambda pulse: BAD if pulse == 0 else BEAM),
    )
    assert told.text.startswith("B went first of those seen")
    assert told.text.endswith(
        "Not seen: A (pulse did not arrive); C (pulse not diagnosed); E, F (shard 2 is down)."
        " One of them may have been first."
    )
    assert story(missing=dict.fromkeys(NAMES, "down")).first == "None of those seen"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("offset_s", [0.02, 0.03, 0.05, 0.07, 0.09, 0.1, 0.2, 1.0, 4.0])
def test_a_clock_that_is_off_never_gives_the_wrong_station(offset_s, sign):
    early, late = {0: cut("arc", 400, 410)}, {0: cut("arc", 500, 510)}
    for own, other, right in ((early, late, "A"), (late, early, "B")):
        told = story(A=station(own, offset_s=sign * offset_s), B=station(other))
        assert told.first == right if offset_s < 0.025 else right in told.order.first
        assert ("The timestamps of A seem" in told.text) == (offset_s > 0.025)


def test_stations_whose_clocks_are_off_alike_are_ordered_among_themselves():
    early, late = {0: cut("arc", 400, 410)}, {0: cut("arc", 500, 510)}
    assert story(E=station(late, offset_s=0.04), F=station(early, offset_s=0.04)).first == "F"


def test_scattered_clocks_never_give_the_wrong_station():
    dice = random.Random(2)
    for _ in range(60):
        first, *others = dice.sample(NAMES, 3)
        signs = {first: {0: cut("arc", 400, 410)}} | {it: {0: cut("command", 450)} for it in others}
        stations = {
            it: station(signs.get(it, ()), offset_s=dice.uniform(-0.1, 0.1)) for it in NAMES
        }
        assert first in story(**stations).order.first


def test_beam_that_is_lost_on_the_way_blames_no_station():
    others = station({0: cut("beam_lost", 530, 560)})
    assert story(others, F=station({0: cut("beam_lost", 500, 520)})).order.first == ()
    tied = {"A": station({0: cut("command", 520)}), "F": station({0: cut("beam_lost", 500, 520)})}
    assert story(others, **tied).order.first == ()


def test_pulse_ids_settle_what_clocks_cannot():
    told = story(
        station(mask=MASK),
        pulse_id=100,
        A=station({0: cut("arc", 400, 410)}, offset_s=3.04, mask=MASK),
        B=station({0: cut("arc", 500, 510)}, mask=MASK),
    )
    assert (told.first, told.order.unseen) == ("A", {})
    assert "timestamps" not in told.text


def test_the_first_is_right_in_random_cascades():
    dice = random.Random(1)
    for _ in range(60):
        times = {name: (dice.randint(0, 1), dice.randrange(300, 900, 10)) for name in NAMES}
        stations = {
            name: station({pulse: cut("arc", us, us + 50)}, offset_s=dice.uniform(-0.01, 0.01))
            for name, (pulse, us) in times.items()
        }
        earliest = {name for name in NAMES if times[name] == min(times.values())}
        assert set(story(**stations).order.first) == earliest


def test_evidence_travels_as_numbers():
    signs = dict.fromkeys(range(-40, 4, 2), cut("arc", 400, 410))
    evidence = station(signs, last=30, beam_on=3e-4)(Occasion(Why.TRIP, ZERO_NS + 1))
    numbers = evidence.to_numbers()
    assert len(numbers) == MOST_NUMBERS
    assert Evidence.from_numbers([*numbers, 0.0, 0.0]) == evidence
    odd = evidence._replace(signs=(Sign(Shown.FAULT, ZERO_NS + 1, part=Location.DETUNING),))
    assert repr(Evidence.from_numbers(odd.to_numbers())) == repr(odd)
    for bad in (numbers[:-1], [], [2.0, *numbers[1:]], [1.0, math.nan], [1.0, math.inf]):
        with pytest.raises(ValueError, match="evidence"):
            Evidence.from_numbers(bad)


def test_the_pulses_to_save():
    times_ns = [ZERO_NS + pulse * PERIOD_NS for pulse in range(-9, 9)]
    assert pulses_to_save(Occasion(Why.TRIP_PV, ZERO_NS + 5), times_ns, 0) == (slice(4, 12), 5)
    assert pulses_to_save(Occasion(Why.TRIP_PV, 0), times_ns, 0) == (slice(0, 3), 0)


def test_trips_after_the_saved_pulses_are_told_last():
    signs = {"C": {0: cut("arc", 612, 640), 6: cut("arc", 500, 520)}, "A": {5: cut("command", 300)}}
    told = story(**{name: station(own, last=8) for name, own in signs.items()})
    assert told.text.endswith("Then A: command withdrawn at 300.0 +/- 0.5 us, 5 pulses later.")
    assert (told.first, told.event.cavities, told.along["A"][0]) == ("C", ("C", "A"), 5)


def test_an_only_station_is_not_said_to_go_first():
    occasion = Occasion(Why.TRIP, ZERO_NS, "", None)
    evidence = {"A": station({0: cut("arc", 612, 640)})(occasion)}
    told = tell(Layout(("A",), ()), evidence, occasion, {})
    assert told.first == "A" and told.text.startswith("A: arc at 612.0")
