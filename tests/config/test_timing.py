"""A sample period and timing that follow PVs."""

import numpy as np
import pytest

import llrfdiag
from llrfdiag.cli import main
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import Timing
from llrfdiag.hwsim.station import SimulatedStation
from tests.config.test_loading import load
from tests.config.test_mistakes import refusal

FOLLOWING = """\
cavities:
  CAV01:
    half_bandwidth_hz: 25 kHz
    sample_period_s: {pv: "{name}:DECIMATION", scale: 0.5 us}
    timing_s:
      rf_on: 0
      flattop: {pv: "FILL", scale: 1e-6, offset: 25 us}
      rf_off: {pv: "LENGTH", scale: 1 ms, offset: flattop}
      beam_on: 350 us
      beam_off: {pv: "BEAM", scale: 1 us, offset: beam_on}
    inputs: {packed: "{name}:PACKED", channels: [pickup, forward, reflected, drive]}
"""
READINGS = {"CAV01:DECIMATION": 2, "FILL": 300, "LENGTH": 0.625, "BEAM": 500}


@pytest.mark.parametrize(
    ("beam_us", "gate"), [(500, (350e-6, 850e-6)), (900, (350e-6, 950e-6)), (0, ())]
)
def test_the_times_that_the_pvs_give(tmp_path, beam_us, gate):
    cavity = load(tmp_path, FOLLOWING).select().timed(READINGS | {"BEAM": beam_us}).cavity
    assert (cavity.sample_period_s, cavity.timing_s) == (1e-6, Timing(0, 325e-6, 950e-6, *gate))


@pytest.mark.parametrize(
    ("readings", "cause"),
    [
        ({"CAV01:DECIMATION": 0}, "greater than 0.*CAV01:DECIMATION = 0"),
        ({"CAV01:DECIMATION": 1e6}, "cannot follow a half-bandwidth"),
        ({"LENGTH": 0}, "rf_off: must come after flattop"),
        ({"LENGTH": 1e300}, "past the limit"),
        ({"FILL": "is not connected"}, "not known: FILL is not connected"),
    ],
)
def test_values_that_give_no_timing(tmp_path, readings, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, FOLLOWING).select().timed(READINGS | readings)


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("scale: 0.5 us", "scael: 0.5 us", 4, "did you mean 'scale'?"),
        ("scale: 0.5 us", "scale: 0", 4, "greater than 0"),
        ("scale: 0.5 us", "scale: 2 MHz", 4, "is a frequency"),
        ("scale: 0.5 us", "default: 1", 4, "cannot follow a half-bandwidth"),
        ("scale: 0.5 us", "offset: rf_on", 4, "its offset must be a time, not rf_on"),
        ('pv: "FILL", ', "", 7, "pv is missing"),
        ("offset: 25 us", "ofset: 25 us", 7, "did you mean 'offset'?"),
        ("offset: 25 us", "offset: rf_off", 7, "a time or one of rf_on, not rf_off"),
        ("offset: 25 us", "offset: nan", 7, "finite"),
        ("rf_on: 0", "rf_on: -1 us", 6, "must not be below 0"),
        ("rf_on: 0", "rf_on: RF:ON", 6, "{pv: "),
    ],
)
def test_a_mistake_is_placed_and_named(tmp_path, right, wrong, line, cause):
    message = refusal(tmp_path, FOLLOWING.replace(right, wrong, 1))
    assert message.startswith(f"site.yaml:{line}: ")
    assert cause in message
    assert "\n" not in message


def test_recordings_need_defaults_and_carry_a_named_calibration(tmp_path):
    def configure(period):
        text = FOLLOWING.replace("scale: 0.5 us", f"default: {period}")
        for old, time_us in (
            ("offset: 25 us", 325),
            ("offset: flattop", 950),
            ("offset: beam_on", 950),
        ):
            text = text.replace(old, f"{old}, default: {time_us} us")
        load(tmp_path, text)
        return tmp_path / "site.yaml"

    def arrays(step):
        pulses = np.array([station.next_pulse()[0][:, ::step] for _ in range(8)])
        return dict(zip(CHANNELS[:4], pulses.swapaxes(0, 1), strict=True))

    station = SimulatedStation(samples=1100)
    load(tmp_path, FOLLOWING)
    with pytest.raises(llrfdiag.UserError, match=r"sample_period_s follows CAV01:DEC.*default"):
        llrfdiag.calibrate(tmp_path / "site.yaml", arrays(1))
    assert main(["export", str(tmp_path / "site.yaml"), str(tmp_path / "screens")]) == 0

    llrfdiag.calibrate(configure("1 us"), arrays(1), output=tmp_path / "made.json")
    station.inject(receiver_drift_deg=5)
    results = list(
        llrfdiag.analyze(configure("2 us"), arrays(2), calibration=tmp_path / "made.json")
    )
    assert {tuple(result.faults) for result in results} == {("receiver_chain",)}
