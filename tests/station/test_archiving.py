"""What an archiver is sent, in simulated time and with no process or socket."""

import itertools
import math
import time
from types import SimpleNamespace

import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.channels import AWAITED
from llrfdiag.estimator.result import Estimate
from llrfdiag.estimator.supervision.averages import Pulses
from llrfdiag.estimator.supervision.health import Circumstances, Health
from llrfdiag.estimator.supervision.supervisor import Supervisor
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.inputs.events import ReceivedPulse
from llrfdiag.ioc.publish import counters
from llrfdiag.ioc.publish.values import Values
from llrfdiag.ioc.pvs.records import cavity_records
from llrfdiag.ioc.pvs.values import SIGMA_PVS, VALUE_PVS
from llrfdiag.ioc.records.record import ALARM, LOG, VALUE
from llrfdiag.opi.archiver import SAMPLING_PERIOD_S
from tests.station.rig import INVALID, MAJOR, write_config
from tests.supervision.driver import HEALTHY, OFF
from tests.support import Reading

SUFFIXES = [pv.suffix for pv in (*VALUE_PVS, *SIGMA_PVS)]
# What the appliance has room for in 10 s.
CAPACITY = round(10 / SAMPLING_PERIOD_S) + 1


class Subscriber(list):
    def __init__(self, record, mask=LOG | ALARM):
        self._record, self.mask = record, mask
        record.monitors += (self,)

    def notify(self, events):
        if events & self.mask:
            it = self._record
            self.append(Reading(it.value, it.severity, it.status, it.time_ns))


class Cavity:
    """Calls a supervisor and `Values` as a station does, and has an archiver on every record."""

    def __init__(self, folder):
        config, self._bus = load_config(write_config(folder)).select(), Bus("CAV01")
        self.limits, self.records = config.limits, cavity_records("T:", config)
        self.supervisor = Supervisor("CAV01", config.limits, 6, AWAITED, Circumstances(1.0))
        self.values = Values(self.records, self._bus, lambda *_: None)
        self.time_ns = time.time_ns() + 10**9
        self.tick()
        self.archive = {suffix: Subscriber(record) for suffix, record in self.records.items()}

    def tick(self):
        self._bus.publish(self.supervisor.tick(0.0, self.time_ns))

    def add(self, diagnosis, after_ns=1):
        self.time_ns += after_ns
        self.values.add(Pulses(diagnosis), [ReceivedPulse([], self.time_ns, time.monotonic())])
        self._bus.publish(self.supervisor.step(diagnosis, 0.0, self.time_ns))

    def play(self, diagnoses, rate_hz, pulses_a_post=1):
        for count, diagnosis in enumerate(diagnoses, 1):
            self.add(diagnosis, round(1e9 / rate_hz))
            if count % pulses_a_post == 0:
                self.values.post()
            if count % max(rate_hz, 1) == 0:
                self.values.close_second()

    def assert_nothing_would_be_dropped(self):
        for suffix in SUFFIXES:
            times = [sample.time_ns for sample in self.archive[suffix]]
            assert all(a < b for a, b in itertools.pairwise(times)), suffix
            assert all(b - a > 10**10 for a, b in zip(times, times[CAPACITY:], strict=False)), (
                suffix
            )


@pytest.fixture
def cavity(tmp_path):
    return Cavity(tmp_path)


def alternating(count, **values):
    """Healthy pulses, whose values take turns at these pairs. All drift, as real ones do."""
    for index in range(count):
        turn = {name: pair[index % 2] + 1e-9 * index for name, pair in values.items()}
        yield HEALTHY._replace(**turn)


@pytest.mark.parametrize(
    ("rate_hz", "pulses_a_post"), [(120, 1), (120, 12), (10, 1), (2, 1), (10, 30)]
)
def test_what_alternates_is_archived_as_each_seconds_mean(cavity, rate_hz, pulses_a_post):
    pulses = alternating(
        6 * rate_hz, beam_loading=(0, 0.3), detuning_hz=(100, 300), beam_phase_deg=(178, -176)
    )
    cavity.play(pulses, rate_hz, pulses_a_post)
    for suffix, mean in (("BEAM_LOADING", 0.15), ("DETUNING", 200), ("BEAM_PHASE", -179)):
        # The first sample is the first pulse, which ends the severity INVALID.
        means = [sample.value for sample in cavity.archive[suffix][1:]]
        assert means == pytest.approx([mean] * 6, abs=1e-5)
    cavity.assert_nothing_would_be_dropped()


@pytest.mark.parametrize("rate_hz", [1, 0.2])
def test_a_slow_machine_has_every_pulse_archived(cavity, rate_hz):
    pulses = alternating(8, beam_loading=(0.3, 0), beam_phase_deg=(-30, math.nan))
    cavity.play(pulses, rate_hz)
    loadings = [sample.value for sample in cavity.archive["BEAM_LOADING"][1:]]
    assert loadings == pytest.approx([0.3, 0] * 4, abs=1e-6)
    assert {sample.severity for sample in cavity.archive["BEAM_PHASE"]} == {0}
    cavity.play([HEALTHY._replace(beam_phase_deg=math.nan)], rate_hz)
    assert cavity.archive["BEAM_PHASE"][-1].severity == INVALID


def test_the_archive_keeps_to_the_deadband_that_a_client_has_set(cavity):
    cavity.records["FWD_GAIN"].put("ADEL", [0.05], "tester")
    cavity.play([HEALTHY._replace(forward_gain_db=gain) for gain in (0, 0.02, 0.04, 0.06)], 1)
    assert {sample.value for sample in cavity.archive["FWD_GAIN"]} == {0, 0.06}


def test_screens_get_each_pulse_and_never_the_archives_mean(cavity):
    record = cavity.records["BEAM_LOADING"]
    screen = Subscriber(record, VALUE | ALARM)
    cavity.play(alternating(20, beam_loading=(0, 0.3)), 10)
    assert [sample.value for sample in screen] == pytest.approx([0, 0.3] * 10, abs=1e-6)
    assert (record.value, record.time_ns) == (screen[-1].value, cavity.time_ns)


def test_a_value_that_every_other_pulse_lacks_does_not_flood_the_archive(cavity):
    cavity.play(alternating(1320, forward_drift_deg=(0.5, math.nan)), 120)
    samples = cavity.archive["FWD_DRIFT"]
    assert [sample.severity for sample in samples] == [0, INVALID] + [0] * 12
    assert samples[-1].value == pytest.approx(0.5, abs=1e-5)
    cavity.play([HEALTHY._replace(forward_drift_deg=math.nan)] * 125, 120)
    assert cavity.records["FWD_DRIFT"].severity == samples[-1].severity == INVALID


def test_a_steady_value_turns_invalid_with_the_first_pulse_that_lacks_it(cavity):
    lacking = HEALTHY._replace(forward_drift_deg=math.nan)
    for _ in range(2):
        cavity.play([HEALTHY] * 30 + [lacking], 10)
        assert cavity.records["FWD_DRIFT"].severity == INVALID


@pytest.mark.parametrize("pulses_a_post", [1, 12])
def test_four_arcs_a_second_fit_the_buffers(cavity, pulses_a_post):
    arc = HEALTHY._replace(loaded_q_change_percent=-60, forward_drift_deg=math.nan)
    pulses = enumerate(alternating(12 * 120, loaded_q_change_percent=(0, 0)), 1)
    cavity.play((arc if n % 30 == 0 else pulse for n, pulse in pulses), 120, pulses_a_post)
    arcs = [sample for sample in cavity.archive["QL_CHANGE"] if sample.value == -60]
    assert [sample.severity for sample in arcs] == [MAJOR] * 48
    cavity.assert_nothing_would_be_dropped()


@pytest.mark.parametrize("step_s", [0, -100])
def test_the_pulses_before_a_trip_are_archived_and_then_the_trip(cavity, step_s):
    cavity.play([HEALTHY] * 10, 10)
    cavity.time_ns += step_s * 10**9
    cavity.play(alternating(4, detuning_hz=(100, 300)), 10)
    for _ in range(6):
        cavity.supervisor.step(OFF, 0.0, cavity.time_ns)
    cavity.tick()
    before, trip = cavity.archive["DETUNING"][-2:]
    assert (before.value, before.severity, trip.severity) == (pytest.approx(200), 0, INVALID)
    cavity.assert_nothing_would_be_dropped()


def test_the_reason_for_invalid_is_archived_when_the_values_change_and_not_the_numbers(cavity):
    def lacking(count):
        return HEALTHY._replace(forward_drift_deg=Estimate(reason=f"Its sigma is {count} deg"))

    cavity.play(map(lacking, range(1, 51)), 10)
    assert "Its sigma is 4" in cavity.records["INVALID:TEXT"].value
    cavity.play([HEALTHY] * 30, 10)
    for count in range(5):
        cavity.supervisor.around = Circumstances(1.0, unusable=f"{count} pulses are corrupt")
        cavity.tick()
    texts = [sample.value for sample in cavity.archive["INVALID:TEXT"]]
    assert texts == ["FWD_DRIFT: Its sigma is 10 deg", "", "All values: 0 pulses are corrupt"]


def test_counts_are_archived_each_second_and_their_reasons_each_minute(cavity, monkeypatch):
    clock = SimpleNamespace(time_ns=time.time_ns)
    monkeypatch.setattr(counters, "time", clock)
    health = Health(0.1, 6)
    posted = counters.Counters(cavity.records, health)
    for tick in range(1, 901):
        clock.monotonic = lambda now_s=tick / 10: now_s
        health.reject(tick / 10, None, f"Sample {tick} is not a number")
        posted.post()
        if tick % 10 == 0:
            posted.close_second(has_input=True)
    assert [sample.value for sample in cavity.archive["REJECTED"]] == list(range(10, 901, 10))
    reasons = [sample.value for sample in cavity.archive["REJECTED:TEXT"]]
    assert reasons == ["Sample 10 is not a number", "Sample 610 is not a number"]
    assert cavity.archive["MISSED"] == cavity.archive["MISSED:TEXT"] == []
