"""Configurations that are right, however they are typed or saved."""

from pathlib import Path

import pytest

from llrfdiag.config import Match, config_from_dict, load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.estimator.supervision.limits import Band

EXAMPLES = Path(__file__).parents[2] / "examples"

CLEAN = """\
prefix: "LLRF:"
state_dir: state
publish_hz: every_pulse
allow_writes: true
cavities:
  CAV01:
    frequency_hz: 805e6
    loaded_q: 1.61e4
    coupling_beta: 1.3
    sample_period_s: 1e-6
    repetition_hz: 120
    timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6}
    calibration: identity
    inputs:
      pickup: {i: "SIM:{name}:PICKUP:I", q: "SIM:{name}:PICKUP:Q"}
      forward: {amplitude: "RF:FWD:AMP", phase_deg: "RF:FWD:PHA", conjugate: true}
      reflected: {interleaved: "RF{Cav:1}IQ", scale: 3.05e-5}
    match: {by: pulse_id, mask: 0xFFF}
    limits:
      phase_drift_deg: [0.5, 2]
    confirm_pulses: 3
"""


def load(folder, content):
    path = folder / "site.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path)


def test_every_key_arrives(tmp_path):
    config = load(tmp_path, CLEAN)
    cavity = config.select()
    assert (config.prefix, config.state_dir) == ("LLRF:", tmp_path / "state")
    assert (config.publish_hz, config.allow_writes) == (None, True)
    assert cavity.cavity == Cavity(25e3, 1.3, 1e-6, Timing(0, 325e-6, 950e-6), 805e6)
    assert cavity.inputs.sources == (
        "SIM:CAV01:PICKUP:I",
        "SIM:CAV01:PICKUP:Q",
        "RF:FWD:AMP",
        "RF:FWD:PHA",
        "RF{Cav:1}IQ",
    )
    assert (cavity.match.by, cavity.match.mask) == ("pulse_id", 0xFFF)
    assert cavity.limits["receiver_drift_deg"] == Band(-2, -0.5, 0.5, 2)
    assert cavity.limits["detuning_hz"] == Band(-5000, -2500, 2500, 5000)
    assert (cavity.calibration, cavity.confirm_pulses, cavity.repetition_hz) == ("identity", 3, 120)


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-16 unmarked, little-endian": CLEAN.encode("utf-16-le"),
    "UTF-16 big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "UTF-32 big-endian": f"\ufeff{CLEAN}".encode("utf-32-be"),
    "UTF-32 unmarked": CLEAN.encode("utf-32-le"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "code page in a comment": ("# 1 µs, 2°\n" + CLEAN).encode("cp1252"),
    "no-break spaces": CLEAN.replace("  ", "\xa0\xa0"),
    "capital keys": CLEAN.replace("loaded_q", "Loaded_Q").replace("cavities", "CAVITIES"),
    "capital words": CLEAN.replace("true", "TRUE")
    .replace("identity", "Identity")
    .replace("every_pulse", "EVERY_PULSE")
    .replace("pulse_id", "Pulse_ID")
    .replace("{name}", "{NAME}"),
    "other numbers": CLEAN.replace("805e6", "805_000_000").replace("1.61e4", '"16100."'),
    "document marks": f"---\n{CLEAN}...\n---\n",
    "merge key": CLEAN.replace("    confirm_pulses: 3", "    <<: {confirm_pulses: 3, loaded_q: 5}"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_same_configuration(tmp_path, variant):
    assert load(tmp_path, VARIANTS[variant]) == load(tmp_path, CLEAN)


@pytest.mark.parametrize("name", ["NO", "010", "1e3", "L1:Cav-2"])
def test_a_name_is_not_taken_for_a_number_or_a_boolean(tmp_path, name):
    assert list(load(tmp_path, CLEAN.replace("CAV01", name)).cavities) == [name]


def test_a_cavity_is_laid_over_the_defaults():
    plain, tuned, other = load_config(EXAMPLES / "hardware.yaml").cavities.values()
    assert plain.inputs.forward.delay_samples == 0
    assert tuned.inputs.forward.sources == ("RF:L1B:FWD:I", "RF:L1B:FWD:Q")
    assert tuned.inputs.forward.delay_samples == 1.5
    assert tuned.cavity.half_bandwidth_hz == pytest.approx(23e3)
    assert other.inputs.pickup.form == ("amplitude", "phase_deg")
    assert other.inputs.drive is None
    assert other.match.by == "pulse_id"


def test_another_way_to_say_something_replaces_the_default_one(tmp_path):
    defaults = {
        "frequency_hz": 805e6,
        "loaded_q": 1.61e4,
        "coupling_beta": 1.3,
        "sample_period_s": 1e-6,
        "repetition_hz": 500,
        "timing_s": {"rf_on": 0, "flattop": 3e-4, "rf_off": 9e-4},
        "calibration": "cal/{name}.json",
        "inputs": {"packed": "{name}:ALL", "channels": ["forward", "pickup", "reflected"]},
    }
    apart = {name: {"complex": name} for name in ("pickup", "forward", "reflected")}
    cavities = {"A": None, "B": {"half_bandwidth_hz": 100, "inputs": apart}}
    config = config_from_dict({"defaults": defaults, "cavities": cavities}, tmp_path)
    first, second = config.cavities.values()
    assert first.inputs.sources == ("A:ALL",)
    assert first.calibration == tmp_path / "cal" / "A.json"
    assert first.match == Match("timestamp", tolerance_s=0.5e-3)
    assert second.cavity.half_bandwidth_hz == 100
    assert second.inputs.sources == tuple(apart)
    with pytest.raises(UserError, match=r"cavity B: inputs\.pickup\.complex names a variable"):
        config.require_inputs()


def test_choosing_a_cavity():
    config = load_config(EXAMPLES / "simulator.yaml")
    assert config.select("cav03").name == "CAV03"
    with pytest.raises(UserError, match=r"4 cavities .* --cavity"):
        config.select()
    with pytest.raises(UserError, match="did you mean CAV03"):
        config.select("CAV3")
