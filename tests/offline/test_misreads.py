"""Padding, an outage and a calibration of another form, each of which could pass for a fault."""

import numpy as np
import pytest

from llrfdiag.config import config_from_dict
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import DRIVE
from llrfdiag.formats.calibrations import CalibrationRecord
from llrfdiag.formats.decoding import DecodeError, Decoder, pack
from llrfdiag.offline.archive.padding import unpadded
from llrfdiag.offline.archive.span import ArchiveSpan
from llrfdiag.offline.archive.timing import TimingWatch
from tests.offline.appliance import START_NS, Appliance, sample

PACKED = {"packed": "ALL", "channels": CHANNELS[:3]}


def configured(**keys):
    timing = {"rf_on": 0, "flattop": "325 us", "rf_off": "950 us"}
    usual = {"half_bandwidth_hz": 25e3, "coupling_beta": 1.3, "sample_period_s": "1 us"}
    return config_from_dict({"cavities": {"A": usual | {"timing_s": timing} | keys}}).select(None)


@pytest.mark.parametrize("zeros", [6, 8, 30])
def test_a_packed_pulse_is_not_cut_in_its_own_zeros(recorded, zeros):
    pulse, config = recorded[0][:3].copy(), configured(inputs=PACKED)
    pulse[:, :20] = 0
    assert np.array_equal(unpadded(config, [np.pad(pack(pulse), (0, 600))])[0], pack(pulse))
    pulse[:, -zeros:] = 0
    assert np.array_equal(unpadded(config, [pack(pulse)])[0], pack(pulse))
    with pytest.raises(DecodeError, match="NELM"):
        unpadded(config, [np.pad(pack(pulse), (0, 600))])


def test_the_padding_of_a_short_command_is_no_command(recorded):
    config = configured(inputs={name: {"interleaved": name} for name in CHANNELS[:4]})
    pulse = recorded[0].copy()
    pulse[DRIVE, 700:] = 0
    command = Decoder(config.inputs)(unpadded(config, list(pulse.view(float))))["drive"]
    assert np.array_equal(command[:700], pulse[DRIVE, :700])
    assert np.isnan(command[700:]).all()


def test_the_timing_is_not_known_while_the_appliance_had_lost_its_pv(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    config = configured(sample_period_s={"pv": "DEC", "scale": "1 us"})
    start_s = START_NS // 10**9
    outage = {"cnxlostepsecs": str(start_s + 10), "cnxregainedepsecs": str(start_s + 30)}
    with Appliance() as server:
        later = sample(START_NS + 30 * 10**9, "1", **outage)
        server.pvs["DEC"] = [sample(START_NS - 10**11, "1"), later]
        span = ArchiveSpan(f"{server.url}/retrieval", START_NS, START_NS + 60 * 10**9)
        watch = TimingWatch(span, config, config.timed({"DEC": 1}))
        before, during, after = (watch.objection(START_NS + s * 10**9) for s in (5, 20, 40))
    assert (before, "DEC was not connected" in during, after) == ("", True, "")


def test_a_calibration_does_not_serve_its_own_names_in_another_form():
    def read_as(phase, suffix=""):
        inputs = {
            name: {"amplitude": f"{name}:A", phase: f"{name}:P{suffix}"} for name in CHANNELS[:4]
        }
        return configured(inputs=inputs)

    then = read_as("phase_deg")
    record = CalibrationRecord.made_now(then, Calibration.identity(then.cavity))
    assert "phase_rad pickup:P" in record.differences(read_as("phase_rad"), ("sources",))[0]
    assert not record.differences(read_as("phase_rad", "_RAD"), ("sources",))
