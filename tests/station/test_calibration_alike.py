"""The IOC and `calibrate` make the same calibration from the same pulses."""

import numpy as np
import pytest

import llrfdiag
from llrfdiag.formats.calibrations import load_calibration
from llrfdiag.hwsim.station import SimulatedStation
from tests.station.rig import CHANNELS, Script, running_ioc, write_config
from tests.support import wait_for


def eventful_pulses():
    """Spoiled pulses at the start and among the others, and a drift from the 25th on."""
    station, pulses = SimulatedStation(noise=1e-4), []
    for index in range(70):
        if index == 24:
            station.inject(receiver_drift_deg=2)
        pulses.append(station.next_pulse()[0])
    pulses = np.array(pulses)
    pulses[[0, 7], 0, 500] = np.nan
    pulses[[1, 12]] = 0
    pulses[15, 2] = 0
    return pulses


# At the slower rate, 2 s are over before 64 pulses have come.
@pytest.mark.parametrize(("rate_hz", "whole"), [(100, 61), (20, 37)])
def test_spoiled_pulses_and_a_drift_are_left_out_alike(tmp_path, rate_hz, whole):
    config, pulses = write_config(tmp_path, defaults={"repetition_hz": rate_hz}), eventful_pulses()
    path = tmp_path / "state" / "CAV01" / "calibration.json"
    with Script() as script, running_ioc(config, script.port) as (_, ioc):
        script.wait_watched(150)
        ioc.wait("STATE", "Stale")
        script.replay(pulses[: whole + 9], rate_hz)
        wait_for(path.exists)
        assert "changed while the pulses were taken" in ioc.get("CAL:TEXT")
    arrays = dict(zip(CHANNELS, pulses[: whole + 9].swapaxes(0, 1), strict=True))
    offline = llrfdiag.calibrate(config, arrays | {"time_ns": script.stamps}).calibration
    assert load_calibration(path).calibration == offline
    assert f"only 19 of the {whole} were used" in offline.warnings[0]
