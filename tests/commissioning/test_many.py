"""`llrfdiag init` for several stations, and appending to a user's file."""

import copy
import json

import numpy as np
import pytest
import yaml

import llrfdiag
from llrfdiag.cli import main
from llrfdiag.commissioning import appending
from llrfdiag.commissioning.sharing import appended_keys, own_keys, shared
from llrfdiag.commissioning.writing import configuration_text
from llrfdiag.config import config_from_dict, load_config
from llrfdiag.errors import UserError
from tests.commissioning.test_init import recorded, standard
from tests.config.test_loading import EXAMPLES

MEASURED = ("pickup", "forward", "reflected")
FOUND = {
    "sample_period_s": 1e-6,
    "half_bandwidth_hz": 25e3,
    "repetition_hz": 120.0,
    "timing_s": {"rf_on": 2e-6, "flattop": 266e-6, "rf_off": 952e-6},
    "inputs": {
        it: {"amplitude": f"{{name}}:{it}:A", "phase_deg": f"{{name}}:{it}:P"} for it in MEASURED
    },
    "limits": {"detuning_hz": [2500.0, 5000.0]},
}


def found(**changes):
    return copy.deepcopy(FOUND) | changes


def resolved(defaults, own):
    return config_from_dict({"defaults": defaults, "cavities": {"N": own}}).select()


@pytest.fixture
def init(tmp_path, capsys):
    """Gives the exit status and what was said, for recordings by the names of their cavities."""

    def run(recordings, *options):
        for name, pulses in recordings.items():
            if pulses is not None:
                np.savez(tmp_path / f"{name}.npz", **standard(pulses[:4]))
        arguments = ["init", tmp_path / "{name}.npz", "--sample-period", "1us", "-o", run.config]
        status = main(list(map(str, [*arguments, "--name", *recordings, *options])))
        return status, " ".join("".join(capsys.readouterr()).split())

    run.config = tmp_path / "linac.yaml"
    return run


def test_stations_that_fail_are_named_and_can_be_appended_later(init):
    mirrored = recorded()
    mirrored[:, 2] = mirrored[:, 2].conj()
    stations = {"A": recorded(), "B": recorded()[:, [0, 2, 1, 3]], "C": mirrored, "D": None}
    status, said = init(stations)
    assert status == 1 and "Left out: B, D." in said
    assert "look swapped" in said.partition("== B")[2].partition("==")[0]
    assert said.count("The half-bandwidth is") == 1
    written = init.config.read_text()
    cavities = yaml.safe_load(written)["cavities"]
    assert list(cavities) == ["A", "C"] and set(cavities["A"]) == {"half_bandwidth_hz", "limits"}
    assert cavities["C"]["inputs"] == {"reflected": {"conjugate": True}}

    status, said = init({"A": None, "B": recorded()}, "--append")
    assert status == 0 and "has A already" in said and init.config.read_text().startswith(written)
    assert yaml.safe_load(init.config.read_text())["cavities"]["B"] == cavities["A"]
    assert init({"a": None}, "--append")[0] == 2


def test_an_appended_cavity_has_the_sign_of_detuning_of_the_defaults(init):
    init({"A": recorded()}, "--append")
    first = next(llrfdiag.analyze(init.config, standard(recorded()[:4]))).detuning_hz
    init.config.write_text(init.config.read_text().replace('"}', '", conjugate: true}'))
    status, said = init({"B": recorded()}, "--append")
    assert status == 0 and "take `conjugate` off every channel" in said
    keys = yaml.safe_load(init.config.read_text())["cavities"]["B"]
    assert "inputs" not in keys
    assert keys["limits"]["working_point_hz"] == pytest.approx(-first, abs=300) and first > 1000


def test_the_file_may_follow_one_name(tmp_path):
    np.savez(file := tmp_path / "p.npz", **standard(recorded()[:2]))
    config = tmp_path / "a.yaml"
    assert main(["init", "--sample-period=1us", "-o", str(config), "--name", "A", str(file)]) == 0
    assert list(load_config(config).cavities) == ["A"]


def test_what_most_share_is_written_once_and_the_odd_one_stays_as_found(tmp_path):
    odd = found(circulator=False, timing_s={"rf_on": 2e-6, "flattop": 4e-4, "rf_off": 8e-4})
    odd["inputs"]["forward"] = {"i": "X:I", "q": "X:Q", "delay_samples": 20}
    odd["limits"] = {"detuning_hz": [4000.0, 8000.0], "working_point_hz": 900.0}
    near = found(repetition_hz=119.0, timing_s={"rf_on": 3e-6, "flattop": 275e-6, "rf_off": 951e-6})
    cavities = {"NO": odd, "010": found(), "C": near}
    for name in ("010", "C"):
        cavities[name]["inputs"]["pickup"]["conjugate"] = True
    defaults = shared(list(cavities.values()))
    own = {name: own_keys(defaults, name, keys) for name, keys in cavities.items()}
    assert own["010"] == own["C"] == {"half_bandwidth_hz": 25e3}
    (path := tmp_path / "a.yaml").write_text(configuration_text(defaults, own))
    assert load_config(path).cavities["NO"] == config_from_dict({"cavities": {"NO": odd}}).select()


def test_a_cavity_takes_the_users_choices_from_defaults():
    defaults = found(frequency_hz="805 MHz", sample_period_s="1 us")
    defaults["limits"] = {"detuning_hz": ["1 kHz", "3 kHz"], "working_point_hz": 700}
    timing = {"rf_on": 0, "flattop": "325 us", "rf_off": "950 us"}
    defaults["timing_s"] = timing | {"beam_on": "400 us", "beam_off": "900 us"}
    own, notes = appended_keys(defaults, "N", found())
    assert own == {"limits": {"working_point_hz": 0}}
    assert "limits.detuning_hz, timing_s.flattop, in place of" in notes[0]
    assert "frequency_hz" in notes[1] and "beam_on" in notes[1]

    defaults["timing_s"] = timing | {"rf_off": {"pv": "{name}:LEN", "offset": "flattop"}}
    assert "timing_s" not in appended_keys(defaults, "N", found())[0]


@pytest.mark.parametrize(
    "inputs",
    [
        {"packed": "P", "channels": [*MEASURED, "drive"], "pickup": {"conjugate": True}},
        {it: {"i": f"{it}i", "q": f"{it}q", "delay_samples": 30} for it in (*MEASURED, "drive")},
    ],
    ids=["packed", "separate"],
)
def test_a_cavity_of_another_kind_takes_nothing_that_is_wrong_for_it(inputs):
    timing = {"rf_on": 1e-5, "flattop": 1e-3, "rf_off": 3e-3, "beam_on": 1e-3, "beam_off": 3e-3}
    defaults = {"sample_period_s": 2e-6, "timing_s": timing, "open_loop_s": [1e-5, 1e-4]}
    defaults |= {"inputs": inputs, "loaded_q": 1e6, "repetition_hz": 14}
    own, _ = appended_keys(defaults, "N", found())
    assert resolved(defaults, own) == resolved({}, found())


MINE = """\
# R\xe9glages
defaults: &usual
    half_bandwidth_hz: 25 kHz
    sample_period_s: 1us
    timing_s: {rf_on: 0, flattop: 325 us, rf_off: 950 us}
cavities:
    Z:   # first along the beam
        confirm_pulses: 010
    A:
        # confirm_pulses: 3
<>
# Kept for a year.
state_dir: here"""
NEW = {"B": {"half_bandwidth_hz": 2e4, "inputs": FOUND["inputs"]}, "C": {}}
FLOW = MINE.partition("cavities")[0] + "cavities: {Z: , A: {}<>,  # two\n  }\n"
JSON = json.dumps({"defaults": FOUND, "cavities": {"Z": {}, "A": {}}}, indent=1)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((MINE, it) for it in ("utf-8", "utf-8-sig", "latin-1", "utf-16")),
        (MINE.replace("\n", "\r\n"), "utf-8"),
        (MINE.replace("\n", "\r"), "utf-8"),
        (MINE.partition("\n<>")[0] + "<>", "utf-8"),
        (MINE.partition("<>")[0] + "<>\n...\n", "utf-8"),
        (FLOW, "utf-8"),
        (JSON.replace('"A": {}', '"A": {}<>'), "utf-8"),
    ],
    ids=["utf-8", "mark", "latin-1", "utf-16", "crlf", "cr", "no end", "dots", "flow", "json"],
)
def test_appending_leaves_every_byte(tmp_path, text, encoding):
    head, tail = text.split("<>")
    (path := tmp_path / "real.yaml").write_bytes((head + tail).encode(encoding))
    path.chmod(0o640)
    (link := tmp_path / "link.yaml").symlink_to(path)
    before = load_config(link).cavities
    appending.append(link, NEW)
    now, after = path.read_bytes().decode(encoding), load_config(link).cavities
    assert now.startswith(head) and now.endswith(tail)
    assert list(after) == ["Z", "A", "B", "C"] and before.items() <= after.items()
    assert after["B"].inputs.sources[0] == "B:pickup:A"
    assert ("\n" in now.replace("\r\n", "")) == ("\n" in text.replace("\r\n", ""))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640


def test_appending_to_the_example(tmp_path):
    (path := tmp_path / "a.yaml").write_text((EXAMPLES / "simulator.yaml").read_text())
    defaults = appending.read_keys(path)["defaults"]
    appending.append(path, {"N": appended_keys(defaults, "N", found())[0]})
    assert load_config(path).select("N").inputs == resolved({}, found()).inputs


@pytest.mark.parametrize("new", [{"B": {"half_bandwidth_hz": -1.0}}, {"a": {}}])
def test_a_file_that_would_not_load_is_never_written(tmp_path, new):
    (path := tmp_path / "a.yaml").write_text(text := MINE.replace("<>", ""))
    with pytest.raises(UserError, match="is left as it was"):
        appending.append(path, new)
    assert path.read_text() == text and list(tmp_path.iterdir()) == [path]


def test_a_file_with_a_mistake_is_refused_before_any_listening(init):
    init.config.write_text("cavities: {A: {loadedq: 1}}")
    status, said = init({"B": None}, "--append", "--force")
    assert status == 2 and "linac.yaml:1" in said and "loadedq" in init.config.read_text()


def test_a_cavity_is_not_appended_with_the_pvs_of_another(tmp_path, capsys):
    (path := tmp_path / "a.yaml").write_text(JSON)
    arguments = ["init", "--sample-period=1us", "--duration=1", "-o", str(path), "--append"]
    for it in MEASURED:
        arguments += [f"--{it}", f"ca://A:{it}:A", f"ca://A:{it}:P"]
    assert main([*arguments, "--name", "B"]) == 2 and path.read_text() == JSON
    assert "ca://A:pickup:A is the pickup of A in" in capsys.readouterr().err
