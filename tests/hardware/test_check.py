"""`llrfdiag check`, on a configuration in which each cavity has one thing wrong."""

import numpy as np
import pytest
import yaml

from llrfdiag.cli import main
from llrfdiag.config import load_config
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.settings import IMPERFECT
from tests.estimator.records import at_if
from tests.fixtures.older import write_turned
from tests.hardware.sender import RATE_HZ, ZERO_NS, Sender, i_and_q
from tests.station.rig import CHANNELS, EIGHT_ARRAYS, PAPER, write_config
from tests.support import PulseClock, Source, forked, free_port, llrfdiag, wait_for
from tests.support.processes import ROOT

EIGHT = {"inputs": EIGHT_ARRAYS}
POLAR = {"inputs": {n: {"amplitude": c["i"], "phase_deg": c["q"]} for n, c in EIGHT_ARRAYS.items()}}
PACKED = {"inputs": PAPER["inputs"]}


def packed(change=lambda pulse: pulse):
    return lambda pulse: {"PACKED": pack(change(pulse))}


def conjugated(row):
    return packed(lambda pulse: np.where(np.arange(4)[:, None] == row, pulse.conj(), pulse))


def unequal(pulse):
    return i_and_q(pulse) | {"FORWARD:Q": pulse[1, :900].imag}


def in_kilowatts(pulse):
    """And in radians."""
    return i_and_q(np.abs(pulse) ** np.c_[[1, 2, 2, 1]] + 1j * np.angle(pulse))


def tripped(pulse):
    """With flattop in place of the fill."""
    return np.hstack([pulse[:, 500:900], pulse[:, 400:]])


def apart(sender, index):
    return sender.time_ns + 4_000_000 * (index == 7)


# The cavity's keys, how its pulses are sent, and what must be said of it.
CASES = {
    "MISSING": (
        {"inputs": EIGHT_ARRAYS | {"drive": {"interleaved": "SIM:TYPO"}}},
        {},
        "not found: SIM:TYPO. Check the name",
    ),
    "UNEQUAL": (EIGHT, {"form": unequal}, "unequal lengths"),
    "APART": (EIGHT, {"stamp": apart}, "the timestamps never match"),
    "UNSTAMPED": (PACKED, {"form": packed(), "stamp": lambda *_: ZERO_NS}, "timestamp of zero"),
    "IDLE": (PACKED, {"form": packed()}, "no updates from SIM:IDLE:PACKED"),
    "TIMING": (
        PACKED | {"timing_s": {"rf_off": 800e-6, "beam_off": 800e-6}},
        {"form": packed()},
        "timing_s.rf_off is 0.0008 s",
    ),
    "MIRRORED": (PACKED, {"form": conjugated(0)}, "pickup looks conjugated"),
    "SWAPPED": (
        PACKED,
        {"form": packed(lambda pulse: pulse[[0, 2, 1, 3]])},
        "forward and reflected look swapped",
    ),
    "UNITS": (
        POLAR,
        {"form": in_kilowatts},
        'Write `forward: {power: "SIM:UNITS:FORWARD:I", phase_rad',
    ),
    "CW": (PACKED, {"form": packed(tripped)}, "the RF looks continuous"),
    "IF": (
        {"inputs": {name: {"interleaved": f"SIM:IF:{name.upper()}:I"} for name in CHANNELS[:3]}},
        {"form": lambda pulse: i_and_q(at_if(pulse, 6) + 0j)},
        "pickup looks like raw IF samples",
    ),
    "RAW": (PACKED | {"calibration": "identity"}, {"form": packed()}, "need `calibration: auto`"),
    "GOOD": (EIGHT, {}, None),
}


def check(config, senders, *options, start=forked):
    """The command's time passes only with the pulses, so it hears as many on any computer."""
    waveforms = {k: v for sender in senders for k, v in sender.waveforms(24).items()}
    cavities = load_config(config).cavities.values()
    inputs = waveforms.keys() & {name for cavity in cavities for name in cavity.inputs.sources}
    clock = PulseClock(config.parent, pulses_a_second=20)
    with (
        Source(waveforms, free_port()) as source,
        start("check", config, *options, sources=[source.port], patch=clock.patch) as process,
    ):
        source.wait_watched(170, inputs)
        for sender in senders:
            sender.connect(source)

        def play():
            # After the first hearing, it listens again to any cavity whose stamps do not match.
            if heard := {name.split(":")[1] for name in inputs if source.records[name].watched}:
                for sender in senders:
                    if sender.name in heard - {"IDLE"}:
                        sender.play(pause_s=0)
                clock.tick()
            return not process.alive

        wait_for(play, 170)
        status = process.wait()
    assert "Traceback" not in process.stderr
    return status, {block.split()[0]: block for block in process.stdout.split("\n\n")}


def sender(name, **how):
    made = Sender(name, hardware=IMPERFECT, noise=1e-3, **how)
    made.station.inject(detuning_hz=2000)
    return made


def test_each_mistake_is_named_and_a_good_cavity_passes(tmp_path):
    cavities = {name: keys for name, (keys, _, _) in CASES.items()}
    config = write_config(tmp_path, cavities, {"inputs": {}, "repetition_hz": RATE_HZ})
    senders = [sender(name, **how) for name, (_, how, _) in CASES.items()]
    status, blocks = check(config, senders, "--duration", 2)
    assert status == 1
    for name, (_, _, words) in CASES.items():
        problems = "\n".join(line for line in blocks[name].splitlines() if "PROBLEM" in line)
        assert words in problems if words else not problems, blocks[name]
    assert "1000 of 1024 float64" in blocks["GOOD"]
    assert "whole pulses at 120 Hz" in blocks["GOOD"]


def test_the_reference_is_checked_and_the_rest_is_judged_without_it(tmp_path):
    def form(change):
        return lambda pulse: {"PACKED": pack(pulse[:4]), "REF": change(pulse[4]).view(float)}

    cases = {
        "GOOD": ({"form": form(np.copy)}, ""),
        "DEAD": ({"form": form(np.zeros_like)}, "reference is dead"),
        "SHORT": ({"form": form(lambda row: row[:500])}, "the pulse has 1000 samples"),
        "ABSENT": (
            {"form": lambda pulse: {"PACKED": pack(pulse[:4])}},
            "not found: SIM:ABSENT:REF",
        ),
        "APART": (
            {"form": form(np.copy), "stamp": lambda it, index: it.time_ns + 4_000_000 * index},
            "SIM:APART:REF sent no waveform that is stamped as the pulse",
        ),
    }
    inputs = PAPER["inputs"] | {"reference": {"interleaved": "SIM:{name}:REF"}}
    defaults = {"inputs": inputs, "repetition_hz": RATE_HZ}
    config = write_config(tmp_path, {name: {} for name in cases}, defaults)
    senders = [sender(name, reference=True, **how) for name, (how, _) in cases.items()]
    _, blocks = check(config, senders, "--duration", 4)
    for name, (_, words) in cases.items():
        problems = [line for line in blocks[name].splitlines() if "PROBLEM" in line]
        assert [words in it for it in problems] == [True] * bool(words), blocks[name]
        assert "a trial calibration leaves" in blocks[name]


@pytest.mark.slow
def test_one_cavity_is_checked_alone(tmp_path, capsys):
    # The other has neither waveforms nor the PV that its timing follows.
    timing = {"timing_s": {"rf_off": {"pv": "SIM:ABSENT"}}}
    config = write_config(tmp_path, {"A": timing, "B": {}}, {"repetition_hz": RATE_HZ})
    status, blocks = check(config, [sender("B", form=packed())], "--cavity", "b")
    assert status == 0 and "B" in blocks and "A" not in blocks
    assert main(["check", str(config), "--cavity", "C"]) == 2
    assert "no cavity 'C'" in capsys.readouterr().err


def test_sound_inputs_exit_zero(tmp_path):
    config = write_config(tmp_path, defaults={"repetition_hz": 60})
    status, blocks = check(config, [sender("CAV01", form=packed())], start=llrfdiag)
    assert status == 0, blocks
    assert "note: pulses come at 120 Hz, but repetition_hz is 60" in blocks["CAV01"]
    assert "the independent checks agree" in blocks["CAV01"]


def test_a_stored_calibration_that_the_decay_contradicts_is_noted(tmp_path):
    write_turned(tmp_path / "state" / "CAV01" / "calibration.json", 0.1)
    config = write_config(tmp_path, defaults={"repetition_hz": RATE_HZ})
    status, blocks = check(config, [sender("CAV01", form=packed())])
    assert status == 0, blocks
    assert "note: with the calibration in force, the detuning before RF off" in blocks["CAV01"]


def test_a_calibration_that_the_ioc_could_not_use_is_a_problem(tmp_path):
    cavities = {"NAMED": {"calibration": "none.json"}, "DAMAGED": {}, "OTHER": {}}
    config = write_config(tmp_path, cavities)
    other = (ROOT / "tests/fixtures/calibration-v1.json").read_text()
    for name, text in {"DAMAGED": other[:100], "OTHER": other}.items():
        (tmp_path / "state" / name).mkdir(parents=True)
        (tmp_path / "state" / name / "calibration.json").write_text(text)
    status, blocks = check(config, [sender(name, form=packed()) for name in cavities])
    assert status == 1
    for name, words in {"NAMED": "no such", "DAMAGED": "damaged", "OTHER": "other set"}.items():
        assert words in blocks[name].partition("PROBLEM: the IOC would have no calibration")[2]


def test_the_reflected_channel_of_two_measured_cavities_is_named(tmp_path, measured):
    (keys,) = yaml.safe_load((ROOT / "examples/flash.yaml").read_text())["cavities"].values()
    keys["inputs"] = PAPER["inputs"] | {name: {"conjugate": True} for name in CHANNELS[:3]}
    senders = []
    for number in (1, 2, 5):
        with np.load(measured / f"flash-cavity-{number}.npz") as file:
            pulse = np.array([file[name].ravel() for name in ("probe", "vfor", "vref", "dac")])
        senders.append(Sender(f"FLASH{number}", packed(lambda _, pulse=pulse: pulse)))
    config = tmp_path / "flash.yaml"
    config.write_text(yaml.safe_dump({"cavities": {each.name: keys for each in senders}}))
    _, blocks = check(config, senders)
    assert "PROBLEM" not in blocks["FLASH1"]
    for name in ("FLASH2", "FLASH5"):
        assert "reflected" in blocks[name].partition("PROBLEM")[2], blocks[name]


@pytest.mark.parametrize(("text", "words"), [("cavitys: {}", "cavities"), (None, "--duration")])
def test_a_mistake_in_the_file_or_the_flag_exits_2(tmp_path, capsys, text, words):
    config = write_config(tmp_path)
    if text:
        config.write_text(text)
    assert main(["check", str(config), *([] if text else ["--duration", "nan"])]) == 2
    assert words in capsys.readouterr().err
