"""Configurations that are wrong get the file, the line and the cause."""

import pytest

from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from tests.config.test_loading import CLEAN, EXAMPLES, load


def refusal(folder, content):
    with pytest.raises(UserError) as caught:
        load(folder, content)
    return str(caught.value).replace(f"{folder}/", "")


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("coupling_beta", "coupling_betta", 9, "did you mean 'coupling_beta'?"),
        ("prefix", "prefx", 1, "did you mean 'prefix'?"),
        ("cavities", "cavity", 5, "did you mean 'cavities'?"),
        ("flattop", "flat_top", 12, "did you mean 'flattop'?"),
        ("phase_deg", "phase", 16, "did you mean 'phase_deg'?"),
        ("confirm_pulses: 3", "confirm_pulse:", 21, "did you mean 'confirm_pulses'?"),
        ("confirm_pulses", "publish_hz", 21, "the top level, where it holds for every cavity"),
        ("confirm_pulses", "pulses_after", 21, "under captures, where it holds for every cavity"),
        ("confirm_pulses", "scale", 21, "belongs under a channel of inputs"),
        ("rf_on: 0", "rf_on: 0, pv: A", 12, "belongs under the time that follows a PV"),
        ("confirm_pulses: 3", "enabled: false", 21, "comment it out"),
        ("confirm_pulses: 3", "disabled: true", 21, "out of service with its SERVICE PV"),
        ("confirm_pulses", "rf_on", 21, "belongs under timing_s"),
        ("confirm_pulses", "Loaded_Q", 21, "repeated; it is also on line 8"),
        ("confirm_pulses", "half_bandwidth_hz", 21, "give one"),
        ("confirm_pulses: 3", "confirm_pulses: 2.5", 21, "expected a whole number"),
        ("    coupling_beta: 1.3\n", "", 12, "identity needs coupling_beta"),
        ("    loaded_q: 1.61e4\n", "", 6, "needs half_bandwidth_hz"),
        ("1.3\n", "1,3\n", 9, "decimal point"),
        ("325e-6", "3,25e-4", 12, "decimal point"),
        ("[0.5, 2]", "[0,5, 2]", 20, "two numbers with decimal points"),
        ("[0.5, 2]", "[2, 0.5]", 20, "[minor, major]"),
        ("805e6", "high", 7, "expected a number, not 'high'"),
        ("805e6", "nan", 7, "finite"),
        ("805e6", "-805e6", 7, "greater than 0"),
        ("1e-6\n", "1\n", 10, "times are in seconds"),
        ("950e-6", "950", 12, "limit of 1000000 samples"),
        ("950e-6", "50e-6", 12, "must come after flattop"),
        ("950e-6", "950e-6, beam_on: 4e-4", 12, "both beam_on and beam_off"),
        ("950e-6", "950e-6, beam_on: 4e-4, beam_off: 1e-3", 12, "must not come after rf_off"),
        ("rf_on: 0", "rf_on:0", 12, "space after the colon"),
        (', q: "SIM:{name}:PICKUP:Q"', "", 15, "has i, but needs i and q"),
        ("PICKUP:Q", "PICKUP:I", 15, "and so is pickup.i"),
        ('"SIM:{name}:PICKUP:I"', "SIM:{name}:PICKUP:I", 15, "quotes"),
        ("3.05e-5", "0", 17, "must not be 0"),
        ("0xFFF", "0xFF0", 18, "lowest"),
        ("pulse_id", "pulseid", 18, "'timestamp' or 'pulse_id'"),
        ("every_pulse", "always", 3, "every_pulse"),
        ("allow_writes: true", "allow_writes: console1", 4, "[list] of hosts"),
        ("allow_writes: true", "allow_writes:", 4, "has no value"),
        ('"LLRF:"', "LLRF:", 1, "quotes"),
        ('"LLRF:"', '"LL RF:"', 1, "cannot be part of a PV name"),
        ("  CAV01", "  ../CAV01", 6, "letters, digits"),
        ("  CAV01", "  +CAV01", 6, "does not start with"),
        ("    confirm", "\tconfirm", 21, "not tabs"),
        ("confirm_pulses: 3\n", "confirm_pulses: 3\n---\nprefix: X\n", 23, "second document"),
    ],
)
def test_a_mistake_is_placed_and_named(tmp_path, right, wrong, line, cause):
    assert right in CLEAN
    message = refusal(tmp_path, CLEAN.replace(right, wrong, 1))
    assert message.startswith(f"site.yaml:{line}: ")
    assert cause in message
    assert "\n" not in message


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("confirm_pulses: 3", "enabled: false"),
        ("state_dir: state", "enabled: false"),
        ("conjugate: true", "enabled: false"),
        ("conjugate: true", "offset: 12"),
        ("conjugate: true", "pv: A"),
        ("confirm_pulses: 3", "q: 1e4"),
        ("phase_drift_deg", "forward"),
        ("phase_drift_deg", "phase_deg"),
        ("rf_on: 0", "rf_on: 0, tolerance_s: 1e-6"),
    ],
)
def test_a_key_is_not_sent_where_it_would_do_something_else(tmp_path, right, wrong):
    message = refusal(tmp_path, CLEAN.replace(right, wrong, 1))
    assert "unknown" in message and "belongs" not in message and "did you mean" not in message


def test_a_mistake_in_defaults_is_said_once(tmp_path):
    text = (EXAMPLES / "simulator.yaml").read_text().replace("loaded_q:", "loadedq:")
    line = text.splitlines().index("  loadedq: 1.61e4") + 1
    expected = f"site.yaml:{line}: defaults.loadedq: unknown key; did you mean 'loaded_q'?"
    assert refusal(tmp_path, text) == expected


def test_a_tag_builds_nothing(tmp_path):
    made = tmp_path / "made"
    message = refusal(tmp_path, f"prefix: !!python/object/apply:os.mkdir [{made}]")
    assert "is not allowed" in message
    assert not made.exists()


_ALIASES = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)
_UNUSABLE = {
    "it is empty": "# nothing yet\n",
    "not a configuration": "1 2 3\n4 5 6\n",
    "not YAML text": b"\x89HDF\r\n\x1a\n\0\0\0",
    "limit of 16 levels": "a: " + "[" * 100_000,
    "nested deeper": "a: &a [*a]",
    "limit of 200000 values": _ALIASES,
    "limit of 2000000 bytes": "#" * 2_000_001,
    "limit of 1000": "cavities:\n" + "".join(f"  C{n}:\n" for n in range(1001)),
}


@pytest.mark.parametrize("cause", _UNUSABLE)
def test_a_file_that_is_no_configuration_is_refused(tmp_path, cause):
    assert cause in refusal(tmp_path, _UNUSABLE[cause])


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UserError, match=r"none\.yaml: cannot be read: No such file"):
        load_config(tmp_path / "none.yaml")
