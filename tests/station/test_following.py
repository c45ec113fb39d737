"""An IOC whose sample period and pulse length follow PVs, while an operator changes them."""

import dataclasses
import itertools
import json
import time

import h5py
import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.records import Analog, Waveform
from tests.station.rig import INVALID, RATE_HZ, running_ioc, write_config
from tests.support import Trigger, forked, free_port
from tests.support.source import ServerThread

PACKED, DECIMATION, LENGTH = (f"SIM:CAV01:{it}" for it in ("PACKED", "DECIMATION", "LENGTH"))
FOLLOWING = {
    "coupling_beta": None,
    # Far off, for the restart to mend.
    "loaded_q": 2e4,
    "sample_period_s": {"pv": "SIM:{name}:DECIMATION", "scale": "1 us"},
    "timing_s": {
        "rf_on": 0,
        "flattop": "325 us",
        "rf_off": {"pv": "SIM:{name}:LENGTH", "scale": "1 us", "offset": "flattop"},
        "beam_on": "350 us",
        "beam_off": "950 us",
    },
}
IN_FLIGHT = 8


class Machine(ServerThread):
    """The test changes its waveforms and its timing PVs separately."""

    def __init__(self):
        packed = Waveform(PACKED, "Test input", length=8 * 1400, dtype=np.float64)
        timing = [Analog(name, "Test timing") for name in (DECIMATION, LENGTH)]
        super().__init__([packed, *timing], free_port())
        self.decimation, self.drift_deg = 1, 0
        self._trigger = Trigger(RATE_HZ)
        # No gap, however late the test is: while pulses are withheld, one would be most of them.
        self._stamps = itertools.count(time.time_ns(), 10**9 // RATE_HZ)
        self.set_length(625)

    def set_length(self, flattop_us):
        rf_off = (325 + flattop_us) * 1e-6
        timing = dataclasses.replace(
            PAPER_CAVITY.timing_s, rf_off=rf_off, beam_off=min(rf_off, 950e-6)
        )
        cavity = dataclasses.replace(PAPER_CAVITY, timing_s=timing)
        self.station = SimulatedStation(cavity, samples=1400, hardware=IMPERFECT, amplitudes=QUIET)

    def publish(self, name, value, severity=0):
        self.call(self.records[name].post, value, severity, 0)

    def send(self, packed):
        self._trigger.wait()
        self.call(self.records[PACKED].post_verbatim, packed, next(self._stamps))

    def play(self, count=1):
        for _ in range(count):
            self.station.inject(receiver_drift_deg=self.drift_deg)
            self.send(pack(self.station.next_pulse()[0][:, :: self.decimation]))

    def play_until(self, condition):
        self._trigger.play_until(self.play, condition)

    def play_until_judged(self, ioc):
        """Until whatever was withheld is past."""
        self.play(IN_FLIGHT)
        target = ioc.get("PULSES") + 2 * IN_FLIGHT
        self.play_until(lambda: ioc.get("PULSES") > target and ioc.get("STATE") == "Running")


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    config = write_config(
        tmp_path_factory.mktemp("following"), defaults=FOLLOWING, publish_hz="every_pulse"
    )
    with Machine() as machine, running_ioc(config, machine.port) as (process, ioc):
        ioc.wait("STATE:TEXT", lambda text: f"{DECIMATION} is INVALID" in text, timeout=150)
        assert ioc.get("STATE") == "Bad input"
        # The first pulses are not those that the PVs describe, and must not be calibrated from.
        machine.publish(DECIMATION, 2)
        machine.publish(LENGTH, 625)
        machine.play(IN_FLIGHT)
        machine.publish(DECIMATION, 1)
        machine.play_until(lambda: ioc.get("STATE") == "Running")
        assert ioc.get("HALF_BW") == pytest.approx(25e3, rel=0.01)
        yield machine, ioc, config, process


def set_decimation(machine, factor):
    machine.decimation = factor
    machine.publish(DECIMATION, factor)


def test_a_change_raises_nothing_whichever_comes_first(rig):
    machine, ioc, *_ = rig
    alarms = [ioc.monitor(suffix) for suffix in ("FAULT:FIRST", "ALARM:INPUT")]
    # With both doubled, RF ends at the same sample, and the waveforms alone show a quench.
    machine.set_length(150)
    machine.publish(LENGTH, 150)
    machine.play_until_judged(ioc)
    machine.set_length(625)
    machine.decimation = 2
    machine.play(IN_FLIGHT)
    # One spoiled pulse meanwhile is no bad input.
    machine.send(np.ones(3))
    machine.play(IN_FLIGHT)
    machine.publish(LENGTH, 625)
    machine.publish(DECIMATION, 2)
    machine.play_until_judged(ioc)
    assert "carried over" in ioc.get("CAL:TEXT")
    assert ioc.get("HALF_BW") == pytest.approx(25e3, rel=0.01)
    assert ioc.get("WF:TIME")[1] == 2

    machine.publish(DECIMATION, 1)
    machine.publish(LENGTH, 150)
    machine.play(IN_FLIGHT)
    machine.set_length(150)
    machine.decimation = 1
    machine.play_until_judged(ioc)
    assert [{it.value for it in seen} for seen in alarms] == [{"None"}, {"OK"}]
    assert ioc.get("REJECTED:TEXT") == "the timing was changing"


def test_an_arc_is_latched_while_the_pulse_is_being_lengthened(rig):
    machine, ioc, *_ = rig
    set_decimation(machine, 1)
    machine.play_until_judged(ioc)
    for length_us in range(700, 800, 10):
        machine.set_length(length_us)
        machine.publish(LENGTH, length_us)
        if length_us == 750:
            machine.station.arc()
        machine.play(2)
    machine.play_until(lambda: (ioc.get("FAULT:FIRST"), ioc.get("FAULT")) == ("Loaded Q", "None"))
    ioc.put("FAULT:RESET", 1)


def test_a_detuning_is_not_judged_over_the_wrong_flattop_but_is_soon_after(rig):
    machine, ioc, *_ = rig
    machine.play_until_judged(ioc)
    machine.station.inject(detuning_hz=4e3)
    machine.play(IN_FLIGHT)
    machine.set_length(400)
    machine.publish(LENGTH, 400)
    machine.play_until_judged(ioc)
    assert ioc.get("FAULT:FIRST") == "None"
    machine.station.inject(detuning_hz=4e3)
    machine.play_until(lambda: ioc.get("FAULT") == "Cavity detuning")
    machine.set_length(400)


def test_a_standing_fault_survives_and_its_capture_replays(rig, capsys):
    machine, ioc, config, _ = rig
    machine.drift_deg = 2
    machine.play_until(lambda: ioc.get("FAULT") == "Receiver chain")
    levels, calibrated = ioc.monitor("ALARM:RECEIVER"), ioc.get("CAL:TIME")

    set_decimation(machine, 8)
    machine.play_until(lambda: "does not carry over" in ioc.get("STATE:TEXT"))
    assert ioc.read("REC_DRIFT").severity == INVALID
    machine.publish(LENGTH, -5)
    machine.play_until(lambda: f"{LENGTH} = -5" in ioc.get("STATE:TEXT"))
    assert "Impossible timing" in ioc.get("INVALID:TEXT")

    machine.set_length(625)
    machine.publish(LENGTH, 625)
    set_decimation(machine, 4)
    live = ioc.monitor("DETUNING")
    machine.play_until_judged(ioc)
    assert (ioc.get("FAULT"), ioc.get("CAL:TIME")) == ("Receiver chain", calibrated)
    assert ioc.get("REC_DRIFT") == pytest.approx(2, abs=0.05)
    assert {it.value for it in levels} == {"Minor"}

    ioc.press("CAPTURE")
    machine.play_until(lambda: "request" in ioc.get("CAPTURE:FILE"))
    path = ioc.get("CAPTURE:FILE")
    assert main(["analyze", str(config), path, "--json"]) == 0
    offline = [json.loads(line)["detuning_hz"] for line in capsys.readouterr().out.splitlines()]
    by_stamp = {it.time_ns: it.value for it in live}
    with h5py.File(path) as file:
        assert offline == pytest.approx([by_stamp[stamp] for stamp in file["time_ns"]], rel=1e-9)


def test_check_and_a_restart_under_other_timing_keep_the_zero(rig):
    machine, ioc, config, process = rig
    machine.drift_deg = 2
    machine.set_length(625)
    machine.publish(LENGTH, 625)
    set_decimation(machine, 2)
    assert "times the configured one" in ioc.get("CAL:TEXT")
    assert process.stop() == 0
    mended = FOLLOWING | {"loaded_q": 1.61e4, "coupling_beta": 1.3}
    write_config(config.parent, defaults=mended)
    with forked("check", config, sources=[machine.port]) as check:
        machine.play_until(lambda: not check.alive)
        assert "No problem found" in check.stdout
    with running_ioc(config, machine.port) as (_, ioc):
        ioc.wait("STATE", "Stale", timeout=150)
        machine.play_until(lambda: ioc.get("FAULT") == "Receiver chain")
        assert ioc.get("REC_DRIFT") == pytest.approx(2, abs=0.05)
        assert ioc.read("CAL:TEXT").severity == 0
