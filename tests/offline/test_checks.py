"""What the commands and the API say of a calibration's independent checks."""

import re
from dataclasses import replace

import pytest
import yaml

import llrfdiag
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import IDEAL, IMPERFECT
from llrfdiag.hwsim.source import RfSource
from llrfdiag.hwsim.station import SimulatedStation
from tests.fixtures.older import write_turned
from tests.offline.conftest import SITE, save

AGREE = "the independent checks agree"
DECAY, COUPLER, LEAK = "misses the decay's", "in the coupler's sum, so", "`circulator: false`"
INIT = ("--sample-period", "1us", "-o", "new.yaml")


def record(station, count=12):
    pulses, truths = zip(*(station.next_pulse() for _ in range(count)), strict=True)
    save("recorded.npz", pulses)
    return truths[-1]


def warnings(caplog, words):
    return [it.levelname for it in caplog.records if words in it.getMessage()]


@pytest.fixture
def reflecting(site):
    """The truth of recorded.npz, whose source returns a quarter of the reflected wave."""
    station = SimulatedStation(
        hardware=replace(IDEAL, source=RfSource(0.2 + 0.15j)), amplitudes=QUIET
    )
    station.operate(beam_share=0)
    return record(station)


def test_calibrate_and_init_say_that_the_checks_agree(site, command):
    output, messages = command("calibrate", "site.yaml", "healthy.npz", "-o", "a.json")
    assert output.count(AGREE) == 1 and "WARNING" not in messages
    assert AGREE in " ".join(command("init", "healthy.npz", *INIT)[0].split())


@pytest.mark.parametrize("radians", [0, 0.1, 0.5])
def test_a_spoiled_calibration_keeps_its_zeros_and_is_told_once(site, analyze, caplog, radians):
    station = SimulatedStation(hardware=IMPERFECT, amplitudes=QUIET)
    station.inject(receiver_drift_deg=2, forward_drift_deg=-4)
    truth = record(station)
    path = write_turned(site / "turned.json", radians)
    rows, _ = analyze("site.yaml", "recorded.npz", "--calibration", path)
    assert warnings(caplog, DECAY) == ["WARNING"] * (radians > 0)
    assert warnings(caplog, COUPLER) == ["WARNING"] * (radians > 0.1)
    for row in rows:
        drifts = [row["receiver_drift_deg"], row["forward_drift_deg"]]
        assert drifts == pytest.approx([2, -4], abs=0.1)
        assert abs(row["detuning_hz"] - truth.detuning_hz) < 2 * row["detuning_sigma_hz"]
    caplog.clear()
    assert len(list(llrfdiag.analyze("site.yaml", "recorded.npz", calibration=path))) == len(rows)
    assert warnings(caplog, DECAY) == ["WARNING"] * (radians > 0)


def test_a_large_leak_is_told_until_the_key_is_given(site, reflecting, command, analyze, caplog):
    output, _ = command("calibrate", "site.yaml", "recorded.npz", "-o", "a.json")
    assert AGREE not in output and warnings(caplog, LEAK) == ["WARNING"]
    for key, told in (("", 1), ("circulator: true", 0), ("circulator: false", 0)):
        (site / "site.yaml").write_text(f"{SITE}    {key}\n")
        analyze("site.yaml", "recorded.npz", "--calibration", "a.json")
        assert warnings(caplog, LEAK) == ["WARNING"] * told


def test_without_a_circulator_calibrate_gives_the_cavitys_own_bandwidth(site, reflecting, command):
    (site / "site.yaml").write_text(f"{SITE}    circulator: false\n")
    output, _ = command("calibrate", "site.yaml", "recorded.npz", "-o", "a.json")
    shown_hz = float(re.search(r"half-bandwidth (\S+) Hz", output)[1])
    assert shown_hz == pytest.approx(reflecting.half_bandwidth_hz, rel=0.02)


def test_init_proposes_the_key_with_the_cavitys_own_bandwidth(site, reflecting, command):
    output, _ = command("init", "recorded.npz", *INIT)
    assert LEAK in " ".join(output.partition("Could not tell")[2].split())
    keys = yaml.safe_load((site / "new.yaml").read_text())["cavities"]["CAV01"]
    assert keys["circulator"] is False and "Warnings" not in output
    assert keys["half_bandwidth_hz"] == pytest.approx(reflecting.half_bandwidth_hz, rel=0.02)
