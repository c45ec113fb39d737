"""The live spectrum: which pulses it is of, and when it is worked out. No process or socket."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from llrfdiag.config import load_config
from llrfdiag.estimator.microphonics.spectrum import MOST_LINES, POINTS
from llrfdiag.estimator.supervision.health import Health
from llrfdiag.ioc.bus import Bus
from llrfdiag.ioc.publish import microphonics, spare_time
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.microphonics import LINES
from llrfdiag.ioc.pvs.records import cavity_records
from llrfdiag.ioc.records.record import LOG, VALUE
from tests.station.rig import INVALID, write_config
from tests.supervision.driver import HEALTHY, OFF, Driver


class Rig:
    """Time passes only as it is shaken."""

    def __init__(self, folder, monkeypatch, rate_hz):
        self.records = cavity_records("T:", load_config(write_config(folder)).select())
        self.spare, health = spare_time.SpareTime(), Health(1 / rate_hz, 6)
        self.bus = Bus("CAV01")
        self.live = microphonics.Microphonics(
            self.records, self.bus, health, self.spare, pytest.fail
        )
        self.rate_hz, self.seconds, self.spectra, self.cost_s = rate_hz, 0, 0, 0.0
        self._rng, spectrum = np.random.default_rng(1), microphonics.detuning_spectrum

        def counted(*series):
            self.spectra += 1
            return spectrum(*series)

        monkeypatch.setattr(microphonics, "detuning_spectrum", counted)
        clock = SimpleNamespace(
            monotonic=lambda: self.seconds, thread_time=lambda: self.spectra * self.cost_s
        )
        monkeypatch.setattr(microphonics, "time", clock)
        monkeypatch.setattr(spare_time, "time", clock)

    def shake(self, seconds, frequency_hz):
        """With a line of 30 Hz rms, and one pulse in twenty missed."""
        for _ in range(seconds):
            for time_s in self.seconds + np.arange(self.rate_hz) / self.rate_hz:
                line_hz = 30 * math.sqrt(2) * math.sin(math.tau * frequency_hz * time_s)
                if self._rng.random() > 0.05:
                    time_ns = 2 * 10**18 + round(1e9 * time_s)
                    self.live.add([time_ns], [line_hz + self._rng.normal(0, 5)])
            self.seconds += 1
            self.live.close_second()
            self.spare.work()

    def read(self, suffix):
        record = self.records[f"DETUNING:{suffix}"]
        record.prepare()
        return None if record.severity == INVALID else record.value


@pytest.mark.parametrize(("rate_hz", "span_s"), [(120, 10), (1, 256)])
def test_it_is_of_the_last_seconds_or_of_enough_pulses(tmp_path, monkeypatch, rate_hz, span_s):
    rig = Rig(tmp_path, monkeypatch, rate_hz)
    for share in (0.39, 0.13):
        rig.shake(span_s, share * rate_hz)
        assert rig.read("LINE1:FREQ") == pytest.approx(share * rate_hz, rel=1e-3)
        assert rig.read("LINE1:RMS") == pytest.approx(30, rel=0.05)
        assert 0 < rig.read("LINE1:RMS:SIGMA") < 1 and rig.read("LINE2:FREQ") is None
        assert rig.read("RMS") == pytest.approx(math.hypot(30, 5), rel=0.05)
    peak_hz = rig.read("SPECTRUM:FREQ")[rig.read("SPECTRUM").argmax()]
    assert peak_hz == pytest.approx(0.13 * rate_hz, rel=0.01)


def test_the_pvs_have_room_for_all_that_the_estimator_gives():
    assert (CAVITY_PVS["DETUNING:SPECTRUM"].length, len(LINES)) == (POINTS, MOST_LINES)


def test_it_is_worked_out_only_as_often_as_it_is_wanted(tmp_path, monkeypatch):
    rig = Rig(tmp_path, monkeypatch, 20)
    rig.shake(20, 7)
    assert rig.spectra == 0
    assert all(rig.read(it) is not None for it in ("RMS", "SPECTRUM", "SPECTRUM:TEXT"))
    assert rig.spectra == 1
    for mask, seconds, more in ((LOG, 120, 2), (VALUE, 10, 5)):
        client, before = SimpleNamespace(mask=mask, notify=lambda _: None), rig.spectra
        rig.records["DETUNING:RMS"].monitors += (client,)
        rig.shake(seconds, 7)
        assert rig.spectra - before == more


@pytest.mark.parametrize(("cost_s", "spectra"), [(0.01, 50), (0.5, 10), (100, 2)])
def test_a_client_that_polls_keeps_to_the_spare_time(tmp_path, monkeypatch, cost_s, spectra):
    rig = Rig(tmp_path, monkeypatch, 20)
    rig.cost_s = cost_s
    for _ in range(50):
        rig.shake(2, 7)
        assert rig.read("RMS") is not None
        assert rig.records["DETUNING:RMS"].time_ns > 2 * 10**18 + 1e9 * (rig.seconds - 61)
    assert rig.spectra == spectra


def test_many_cavities_take_turns_in_a_twentieth_of_the_time(monkeypatch):
    clock, done = SimpleNamespace(now_s=0.0), []
    clock.monotonic = clock.thread_time = lambda: clock.now_s
    monkeypatch.setattr(spare_time, "time", clock)

    def job(cavity):
        done.append(cavity)
        clock.now_s += 1

    spare, jobs = spare_time.SpareTime(), [partial(job, cavity) for cavity in range(3)]
    while clock.now_s < 100:
        for each in jobs:
            spare.ask(each)
        spare.work()
        clock.now_s += 1
    assert done == [0, 1, 2, 0, 1]


def test_it_says_why_it_is_unknown_and_outlasts_a_step_of_the_clock(tmp_path, monkeypatch):
    rig = Rig(tmp_path, monkeypatch, 20)
    rig.shake(1, 7)
    assert rig.read("RMS") is None and "needs 32 pulses" in rig.read("SPECTRUM:TEXT")
    rig.shake(9, 7)
    station = Driver()
    station.play(OFF, 6)
    rig.bus.publish(station.outputs)
    assert rig.read("LINE1:FREQ") is rig.read("SPECTRUM") is None
    assert rig.read("SPECTRUM:TEXT") == "No spectrum: RF is off."
    station.play(HEALTHY)
    rig.bus.publish(station.outputs)
    rig.seconds = -500
    rig.shake(5, 3)
    assert rig.read("LINE1:FREQ") == pytest.approx(3, abs=0.05)
