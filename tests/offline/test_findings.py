"""The reference's drift, arcs and quenches, the swing and the spectrum in `analyze`'s outputs."""

import csv
import io

import numpy as np
import pytest

import llrfdiag
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import SUPERCONDUCTING_CAVITY, SUPERCONDUCTING_MECHANICS
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.offline.spectrum import RecordingSpectrum, spectrum
from tests.offline.appliance import START_NS
from tests.offline.conftest import SITE, save

IDENTITY = "    calibration: identity\n"
SUPERCONDUCTING = """\
cavities:
  SC:
    frequency_hz: 1.3e9
    loaded_q: 3e6
    coupling_beta: 3e3
    sample_period_s: 1e-6
    timing_s: {rf_on: 20e-6, flattop: 520e-6, rf_off: 1320e-6}
"""


def take(station, count=1):
    return [station.next_pulse()[0] for _ in range(count)]


@pytest.fixture(scope="module")
def microphonic():
    """200 pulses at 120 Hz, with a line of 300 Hz rms at 73 Hz."""
    station = SimulatedStation(amplitudes=QUIET)
    station.operate(beam_share=0)
    station.inject(microphonics_hz=300, microphonics_frequency_hz=73)
    return np.array(take(station, 200))


@pytest.fixture
def ideal(site):
    (site / "site.yaml").write_text(SITE + IDENTITY)
    return site


def test_the_spectrum_of_a_recording_with_missed_and_spoiled_pulses(
    ideal, microphonic, command, analyze
):
    kept = np.flatnonzero(np.arange(200) % 10)
    pulses = microphonic[kept]
    pulses[::17, 0, 500] = np.nan
    arrays = dict(zip(CHANNELS, np.swapaxes(pulses, 0, 1), strict=False))
    np.savez("microphonic.npz", time_ns=START_NS + kept * 10**9 // 120, **arrays)
    [summary], _ = analyze("site.yaml", "microphonic.npz", "--summary", "--plot", "p.svg")
    found = summary["spectrum"]
    [line] = found["lines"]
    assert (line["frequency_hz"], line["aliases_hz"][0]) == pytest.approx((47, 73), abs=0.05)
    assert line["rms_hz"] == pytest.approx(300, rel=0.05)
    assert found["pulse_rate_hz"] == pytest.approx(120)
    peak = np.argmax(found["amplitudes_hz"])
    assert found["frequencies_hz"][peak] == pytest.approx(47, abs=0.2)
    assert "47.0 Hz (or 73.0, 167.0, ... Hz)" in (ideal / "p.svg").read_text()

    output = command("analyze", "site.yaml", "microphonic.npz", "--summary")[0]
    assert found["text"] in " ".join(output.split())
    [same] = spectrum(llrfdiag.analyze("site.yaml", "microphonic.npz"))["lines"]
    assert same["rms_hz"] == pytest.approx(line["rms_hz"])


def test_the_spectrum_is_the_same_under_limits_that_leave_it_undecided(ideal, microphonic, analyze):
    save("microphonic.npz", microphonic)
    config = SITE + IDENTITY + "    repetition_hz: 120\n"
    (ideal / "site.yaml").write_text(config)
    [usual], _ = analyze("site.yaml", "microphonic.npz", "--summary")
    sigma, crest = (
        usual["values"]["detuning_sigma_hz"]["min"],
        usual["values"]["detuning_hz"]["max"],
    )
    limits = f"{{detuning_hz: [{2 * sigma}, {4 * sigma}], working_point_hz: {crest}}}"
    (ideal / "narrow.yaml").write_text(f"{config}    limits: {limits}\n")
    [narrow], _ = analyze("narrow.yaml", "microphonic.npz", "--summary")
    assert narrow["undecided"] and usual["spectrum"]["lines"]
    assert narrow["spectrum"] == usual["spectrum"]
    results = llrfdiag.analyze("narrow.yaml", "microphonic.npz")
    assert spectrum(results, repetition_hz=120) == usual["spectrum"]


def test_without_timestamps_the_spectrum_needs_the_configured_rate(ideal, microphonic, analyze):
    save("bare.npz", microphonic)
    found = analyze("site.yaml", "bare.npz", "--summary")[0][0]["spectrum"]
    assert (found["rms_hz"], found["lines"], found["amplitudes_hz"]) == (None, [], [])
    assert "repetition_hz" in found["reason"]

    (ideal / "site.yaml").write_text(SITE + IDENTITY + "    repetition_hz: 120\n")
    found = analyze("site.yaml", "bare.npz", "--summary")[0][0]["spectrum"]
    assert found["lines"][0]["frequency_hz"] == pytest.approx(47, abs=0.05)
    assert "trusts repetition_hz" in found["text"]
    assert spectrum(llrfdiag.analyze("site.yaml", "bare.npz"), repetition_hz=120) == found
    with pytest.raises(llrfdiag.UserError, match="repetition_hz"):
        spectrum([], repetition_hz=0)


def test_a_long_recording_uses_every_pulse_once():
    gathered, times_s = RecordingSpectrum(None), np.arange(9000) / 120
    values = 42 * np.sin(2 * np.pi * 47 * times_s) + np.random.default_rng(0).normal(size=9000)
    for pulse, (time_s, value) in enumerate(zip(times_s, values, strict=True)):
        gathered.add(pulse, time_s, value)
    assert [gathered.spectrum.pulses, gathered.spectrum.pulses] == [9000, 9000]
    assert [line.share for line in gathered.spectrum.lines] == [1]


def test_each_cause_of_the_references_drift_gets_its_advice(ideal, command, analyze):
    station = SimulatedStation(reference=True)
    pulses = take(station, 2)
    station.inject(oscillator_drift_deg=4)
    pulses += take(station, 2)
    station.inject(oscillator_drift_deg=0, reference_cable_drift_deg=-3)
    save("reference.npz", np.array(pulses + take(station)))
    rows, _ = analyze("site.yaml", "reference.npz", "--plot", "p.svg")
    assert [row["faults"] for row in rows] == [[]] * 2 + [["reference"]] * 3
    assert [row["reference_cause"] for row in rows[1:]] == [None, *["oscillator"] * 2, "cable"]
    assert (ideal / "p.svg").read_text().count("<!-- reference -->") == 2

    [summary], _ = analyze("site.yaml", "reference.npz", "--summary")
    seen = [(fault["reference_cause"], fault["pulses"]) for fault in summary["faults"]]
    assert seen == [("oscillator", 2), ("cable", 1)]
    lines = command("analyze", "site.yaml", "reference.npz")[0].splitlines()
    assert lines[0].endswith("reference")
    assert float(lines[7].split()[-3]) == pytest.approx(-3, abs=0.05)


def test_arcs_and_quenches_come_with_their_onsets(ideal, command, analyze):
    station = SimulatedStation()
    pulses = take(station, 2)
    station.arc(flattop_share=0.4)
    pulses += take(station, 2)
    station.quench(flattop_share=0.2)
    save("losses.npz", np.array(pulses + take(station)))
    arguments = ("site.yaml", "losses.npz")
    output = command("analyze", *arguments, "--csv", "--traces", "t.npz", "--plot", "p.svg")[0]
    rows = list(csv.DictReader(io.StringIO(output)))
    assert [row["loss_kind"] for row in rows] == ["", "", "arc", "", "quench"]
    assert float(rows[2]["loss_onset_s"]) == pytest.approx(575e-6, abs=15e-6)
    assert "an arc at 57" in (ideal / "p.svg").read_text()
    with np.load("t.npz") as traces:
        assert traces["half_bandwidth_hz"][2, [450, 800]] == pytest.approx([25e3, 62.5e3], rel=0.05)

    losses = analyze(*arguments, "--summary")[0][0]["losses"]
    assert (losses["arcs"], losses["quenches"], losses["unclear"]) == (1, 1, 0)
    assert [(each["pulse"], each["loss_kind"]) for each in losses["first"]] == [
        (2, "arc"),
        (4, "quench"),
    ]
    assert "loaded_q (an arc at 57" in command("analyze", *arguments)[0]
    assert "At pulse 4: a quench from 4" in command("analyze", *arguments, "--summary")[0]


def test_the_swing_of_a_superconducting_cavity(site, command, analyze):
    (site / "site.yaml").write_text(SUPERCONDUCTING + IDENTITY)
    station = SimulatedStation(
        SUPERCONDUCTING_CAVITY, samples=2000, mechanics=SUPERCONDUCTING_MECHANICS
    )
    station.operate(beam_share=0)
    pulses, truths = zip(*(station.next_pulse() for _ in range(2)), strict=True)
    save("cold.npz", np.array(pulses))
    rows, _ = analyze("site.yaml", "cold.npz")
    assert rows[1]["detuning_swing_hz"] == pytest.approx(truths[1].detuning_swing_hz, rel=0.03)
    lines = command("analyze", "site.yaml", "cold.npz")[0].splitlines()
    assert float(lines[4].split()[-3]) == pytest.approx(rows[1]["detuning_swing_hz"], abs=0.05)
    assert "detuning swing (Hz)" in command("analyze", "site.yaml", "cold.npz", "--summary")[0]


@pytest.mark.parametrize("options", [(), ("--summary",)])
def test_a_copper_station_without_a_reference_hears_of_none_of_this(site, command, options):
    said = "".join(command("analyze", "site.yaml", "pulses.npz", *options)).lower()
    assert [word for word in ("reference", "swing", "loss", "spectrum") if word in said] == []
