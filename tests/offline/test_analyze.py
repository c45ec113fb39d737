"""What `analyze` prints and writes."""

import dataclasses
import json
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest

import llrfdiag
from llrfdiag.config import load_config
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.supervision.limits import Band
from llrfdiag.formats.captures import CaptureInfo, write_capture
from tests.offline.conftest import SITE, save

KEYS = """pulse time valid reason detuning_hz forward_drift_deg receiver_drift_deg
forward_monitor_drift_deg reflected_monitor_drift_deg forward_gain_db receiver_gain_db
half_bandwidth_hz loaded_q decay_detuning_hz beam_loading beam_phase_deg faults
forward_monitor_gain_db reflected_monitor_gain_db detuning_sigma_hz forward_drift_sigma_deg
receiver_drift_sigma_deg misfit forward_distortion_percent reference_drift_deg
reference_drift_sigma_deg reference_cause loss_onset_s loss_onset_sigma_s loss_kind
detuning_swing_hz detuning_swing_sigma_hz undecided unknown
beam_phase_drift_deg beam_phase_drift_sigma_deg
detuning_power_percent detuning_power_sigma_percent best_detuning_hz rf_end_s rf_end_sigma_s"""


def test_json_on_standard_output_and_the_calibration_on_standard_error(site):
    arguments = ["-m", "llrfdiag", "analyze", "site.yaml", "pulses.npz", "--json"]
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    assert list(rows[0]) == KEYS.split()
    assert [row["faults"] for row in rows] == [[]] * 4 + [["receiver_chain"]] * 4
    drifts = [row["receiver_drift_deg"] for row in rows]
    assert drifts == pytest.approx([0] * 4 + [2] * 4, abs=0.02)
    assert "made from the first 4 usable pulses" in done.stderr
    assert not (site / "state").exists()


def test_the_table_shows_each_pulse_and_what_to_inspect(site, command, analyze, recorded):
    pulses = recorded.copy()
    pulses[1, 0, 500] = np.nan
    save("corrupt.npz", pulses)
    lines = command("analyze", "site.yaml", "corrupt.npz")[0].splitlines()
    assert lines[3].endswith("none")
    assert lines[4].startswith("    1  not diagnosed: ")
    assert "pickup" in lines[4]
    row = analyze("site.yaml", "corrupt.npz")[0][7]
    cells = [float(cell) for cell in lines[10].split()[:-1]]
    assert cells[5] == pytest.approx(2, abs=0.02)
    assert cells[2] == pytest.approx(row["detuning_sigma_hz"], abs=0.05)
    assert cells[-2:] == pytest.approx(
        [row["forward_distortion_percent"], row["misfit"]], abs=0.005
    )
    assert lines[10].endswith("receiver_chain")
    assert lines[12] == "8 pulses: 3 within limits, 1 not diagnosed, 4 with a fault."
    assert lines[13].startswith("First at pulse 4: Receiver")


def test_what_cannot_be_known_is_null_with_a_reason(site, analyze, recorded):
    save("three.npz", recorded[:, :3])
    rows, messages = analyze("site.yaml", "three.npz")
    assert [(row["valid"], row["forward_drift_deg"]) for row in rows] == [(True, None)] * 8
    assert messages.count("forward_drift_deg") == 1
    assert "open_loop_s" in messages
    assert {row["forward_drift_sigma_deg"] for row in rows} == {None}
    assert "sigma" not in messages


def test_the_configured_limits_of_distortion_decide_the_fault(site, analyze, recorded):
    pulses = recorded[:4].copy()
    # The same forward wave from a command that droops.
    pulses[:, 3] *= np.exp(1j * np.linspace(-0.06, 0.035, 1000))
    save("droop.npz", pulses)
    llrfdiag.calibrate("site.yaml", "healthy.npz", output="c.json")
    for limits, faults in (("[1, 3]", ["forward_chain"]), ("[5, 9]", [])):
        (site / "a.yaml").write_text(f"{SITE}    limits: {{distortion_percent: {limits}}}\n")
        assert analyze("a.yaml", "droop.npz", "--calibration", "c.json")[0][-1]["faults"] == faults


def test_a_file_of_corrupt_pulses_still_gets_a_row_for_each(site, analyze, recorded):
    save("nan.npz", recorded[:2] * np.nan)
    rows, messages = analyze("site.yaml", "nan.npz", "--plot", "nan.png")
    assert [(row["valid"], row["detuning_hz"]) for row in rows] == [(False, None)] * 2
    assert "NaN" in rows[0]["reason"]
    assert "no pulse is usable" in messages
    assert "nan.png shows the raw waveforms" in messages


def test_the_plot_shows_the_raw_waveforms_when_calibration_fails(site, command, recorded):
    save("swapped.npz", recorded[:4, [0, 2, 1, 3]])
    output, messages = command("analyze", "site.yaml", "swapped.npz", "--plot", "p.svg", status=2)
    assert output == ""
    assert "cannot calibrate" in messages
    assert "p.svg shows the raw waveforms" in messages
    picture = (site / "p.svg").read_text()
    for label in ("reflected", "drive", "fill", "flattop", "beam gate", "decay"):
        assert label in picture
    assert "open loop" not in picture


def test_traces_and_plot(site, analyze):
    rows, _ = analyze("site.yaml", "pulses.npz", "--traces", "t.npz", "--plot", "out/p.png")
    with np.load("t.npz") as traces:
        assert traces["time_s"] == pytest.approx(np.arange(1000) * 1e-6)
        for name in ("detuning_hz", "forward_drift_deg", "receiver_drift_deg"):
            assert traces[name].shape == (8, 1000)
        means = traces["receiver_drift_deg"][:, 325:950].mean(axis=1)
    assert means == pytest.approx([row["receiver_drift_deg"] for row in rows], abs=0.01)
    assert matplotlib.image.imread("out/p.png")[..., :3].std() > 0.05


def test_a_capture_gives_the_numbers_of_the_ioc_whatever_the_configuration_says_now(
    site, analyze, recorded
):
    config = load_config("site.yaml").select()
    calibration = calibrate(config.cavity, list(recorded[:4]))
    limits = config.limits | {"receiver_drift_deg": Band(-9, -5, 5, 9)}
    pulses = [recorded[4], recorded[5][:, :990].copy(), recorded[6]]
    analyzer = Analyzer(config.cavity, calibration)
    live = [analyzer.analyze(pulse) for pulse in pulses]
    info = CaptureInfo("OLD", config.cavity, calibration, limits, "Request", 2)
    write_capture(site / "c.h5", info, list(map(Pulse.of, pulses)), [1, 2, 3])
    (site / "now.yaml").write_text(SITE.replace("1.3", "4") + "    calibration: identity\n")

    rows, messages = analyze("now.yaml", "c.h5", "--traces", "t.npz")
    for name in ("detuning_hz", "receiver_drift_deg", "half_bandwidth_hz"):
        assert [row[name] for row in rows] == [getattr(each, name) for each in live]
    assert [row["faults"] for row in rows] == [[]] * 3
    assert "the capture's own" in messages
    with np.load("t.npz") as traces:
        assert np.isnan(traces["detuning_hz"][1, 990:]).all()

    write_capture(
        site / "c.h5",
        dataclasses.replace(info, calibration=None),
        list(map(Pulse.of, pulses)),
        [1, 2, 3],
    )
    assert "made from the first" in analyze("now.yaml", "c.h5")[1]


def test_the_standard_form_is_not_adjusted_and_a_warning_says_so(site, analyze):
    inputs = "{packed: PV, channels: [pickup, forward, reflected], pickup: {conjugate: true}}"
    (site / "live.yaml").write_text(f"{SITE}    inputs: {inputs}\n")
    rows, messages = analyze("live.yaml", "pulses.npz")
    assert rows == analyze("site.yaml", "pulses.npz")[0]
    assert "taken as it is" in messages


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("analyze site.yaml pulses.npz --traces pulses.npz", "already uses that file"),
        ("calibrate site.yaml pulses.npz -o site.yaml", "already uses that file"),
        ("analyze site.yaml pulses.npz --traces site.yaml/t.npz", "cannot be written"),
        ("analyze site.yaml pulses.npz --plot p.doc", "cannot draw a .doc"),
        ("analyze site.yaml pulses.npz --cavity CAV1", "did you mean CAV01"),
        ("analyze site.yaml pulses.npz --calibration none.json", "no such calibration"),
        ("analyze site.yaml pulses.npz --calibration site.yaml", "site.yaml is damaged"),
        ("analyze pulses.npz", "not a capture"),
        ("analyze site.yaml", "llrfdiag analyze CONFIG FILE"),
        ("analyze site.yaml pulses.npz --summary --csv", "not one table"),
        ("analyze pulses.npz site.yaml", "not YAML text"),
        ("analyze site.yaml transposed.npz", "transpose it"),
        ("calibrate site.yaml off.npz -o c.json", "no pulse is usable"),
    ],
)
def test_a_mistake_exits_2_and_changes_no_file(site, command, recorded, arguments, cause):
    save("transposed.npz", recorded.T)
    save("off.npz", 0 * recorded)
    before = {path: path.read_bytes() for path in site.iterdir()}
    assert cause in command(*arguments.split(), status=2)[1]
    assert {path: path.read_bytes() for path in site.iterdir()} == before
