"""`llrfdiag init` on recordings, and `analyze` on what it wrote."""

import functools
import math

import numpy as np
import pytest
import yaml

import llrfdiag
from llrfdiag.cli import main
from llrfdiag.commissioning.forms import find_forms
from llrfdiag.commissioning.recorded import read_sample
from llrfdiag.commissioning.sample import Sample, Signal
from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import SimulatedStation
from tests.estimator.records import EVENTS, at_if, continuous, hiss
from tests.estimator.support import SUPERCONDUCTING, build, missing_by, pulses
from tests.station.rig import CHANNELS

PARTS = {
    "i": np.real,
    "q": np.imag,
    "amplitude": np.abs,
    "power": lambda waves: np.abs(waves) ** 2,
    "power_dbm": lambda waves: 20 * np.log10(np.abs(waves) + 1e-9) + 50,
    "phase_deg": lambda waves: np.angle(waves, deg=True) % 360,
    "phase_rad": np.angle,
    "interleaved": lambda waves: np.ascontiguousarray(waves).view(float),
}


@functools.cache
def _recorded():
    station = SimulatedStation(hardware=IMPERFECT, noise=1e-3)
    station.inject(detuning_hz=1500)
    return np.array([station.next_pulse()[0] for _ in range(12)])


def recorded():
    """[pulses, channels, samples] of a raw station."""
    return _recorded().copy()


def standard(some):
    return dict(zip(CHANNELS, np.swapaxes(some, 0, 1), strict=False))


@pytest.fixture
def init(tmp_path, capsys):
    """Gives the exit status, what was said, and the cavity's keys if they were written."""

    def run(source, *options, period="1us"):
        config, file = tmp_path / "station.yaml", source
        if isinstance(source, dict):
            np.savez(file := tmp_path / "pulses.npz", **source)
        arguments = ["init", file, "--sample-period", period, "-o", config, *options]
        status = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert all(len(line) < 80 or str(tmp_path) in line for line in out.splitlines())
        keys = config.exists() and yaml.safe_load(config.read_text())["cavities"]["CAV01"]
        return status, " ".join((out + err).split()), keys

    run.config = tmp_path / "station.yaml"
    return run


def test_a_file_in_the_standard_form_needs_no_names(init, tmp_path):
    station = SimulatedStation(hardware=IMPERFECT, noise=1e-3)
    healthy = [station.next_pulse()[0] for _ in range(16)]
    station.inject(forward_drift_deg=4)
    later, truth = station.next_pulse()
    # The recording begins before the RF does.
    noise = np.random.default_rng(0).normal(0, 1e-3, (70, 4, 2000)).view(complex)
    times = {"time_ns": 1_700_000_000 * 10**9 + np.arange(86) * 10**9 // 120}
    status, said, keys = init(standard([*noise, *healthy]) | times, "--plot", tmp_path / "p.png")
    assert status == 0 and "Warnings" not in said
    assert keys["half_bandwidth_hz"] == pytest.approx(25e3, rel=0.01)
    assert keys["repetition_hz"] == 120
    assert keys["timing_s"]["rf_on"] == pytest.approx(0, abs=5e-6)
    assert keys["timing_s"]["rf_off"] == pytest.approx(950e-6, abs=5e-6)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    *_, result = llrfdiag.analyze(init.config, standard([*healthy, later]))
    assert list(result.faults) == ["forward_chain"]
    assert result.detuning_hz == pytest.approx(truth.detuning_hz, abs=100)


@pytest.mark.parametrize(
    ("pickup", "monitors"),
    [
        ("i q", "i q"),
        ("interleaved", "interleaved"),
        ("amplitude phase_deg", "amplitude phase_deg"),
        ("amplitude phase_rad", "power phase_rad"),
        ("phase_deg power", "phase_deg power"),
        ("i q", "power_dbm phase_deg"),
    ],
)
@pytest.mark.parametrize("late", [0, 30])
def test_each_form_is_found_from_the_data_alone(pickup, monitors, late):
    some = recorded()[:3]
    some[:, 2] = np.pad(some[:, 2], ((0, 0), (late, 0)), "edge")[:, :1000].conj()
    forms = [each.split() for each in (pickup, monitors, monitors)]
    sample, expected = Sample({}), {}
    for (channel, waves), form in zip(standard(some).items(), forms, strict=False):
        expected[channel] = {key: f"{channel}{n}" for n, key in enumerate(form)}
        names = expected[channel].items()
        sample.channels[channel] = [Signal(name, list(PARTS[key](waves))) for key, name in names]
    keys = find_forms(sample).keys
    assert keys["reflected"].pop("conjugate")
    assert keys["reflected"].pop("delay_samples", 0) == pytest.approx(-late, abs=1)
    assert keys == expected


def test_the_data_outweigh_a_unit_that_is_wrong():
    channels = {
        channel: [Signal("a", list(np.abs(waves)), "kW"), Signal("p", list(np.angle(waves)), "deg")]
        for channel, waves in standard(recorded()[:3, :3]).items()
    }
    forms = find_forms(Sample(channels))
    assert list(forms.keys.values()) == 3 * [{"amplitude": "a", "phase_rad": "p"}]
    assert "a gives its unit as kW, but fits better as amplitude" in "".join(forms.unsettled)


@pytest.mark.parametrize("rows", [[0], [1, 2], [0, 1, 2]])
def test_mirrored_channels_are_put_in_step_with_the_command(init, rows):
    some = recorded()
    some[:, rows] = some[:, rows].conj()
    _, said, keys = init(standard(some))
    mirrored = [name for name in CHANNELS if keys["inputs"][name].get("conjugate")]
    assert mirrored == [CHANNELS[row] for row in rows]
    assert f"If it falls, take `conjugate` off {', '.join(mirrored)}, and put it on" in said
    assert "raise the resonance with the tuner" in said


def test_the_limits_lie_around_a_superconducting_cavitys_working_point(init):
    bench = build(**SUPERCONDUCTING, noise=3e-4, pulses=1)
    bandwidth_hz = bench.cavity.half_bandwidth_hz
    bench.station.inject(detuning_hz=0.7 * bandwidth_hz)
    some = pulses(bench, 12)
    _, _, keys = init(standard(some))
    assert abs(keys["limits"]["working_point_hz"]) > 2 * keys["limits"]["detuning_hz"][0]
    bench.station.inject(detuning_hz=0.0)
    *healthy, last = llrfdiag.analyze(init.config, standard([*some, *pulses(bench, 1)]))
    assert not any(each.faults for each in healthy) and list(last.faults) == ["detuning"]


def test_one_column_of_samples_by_cavities(init):
    arrays = {
        name: np.column_stack([0 * w[0], w[0], 0 * w[0]])
        for name, w in standard(recorded()).items()
    }
    status, said, _ = init(arrays)
    assert status == 2 and "--column, from 0 to 2" in said
    assert init(arrays, "--column", 1)[0] == 0
    assert next(llrfdiag.analyze(init.config, arrays)).half_bandwidth_hz == pytest.approx(
        25e3, rel=0.03
    )


def test_a_time_variable_that_contradicts_the_sample_period(init):
    status, said, keys = init(standard(recorded()[:1]) | {"time_us": 0.4 * np.arange(1000)})
    assert status == 2 and "advances by 0.4 us" in said and not keys


FLASH = "--pickup probe --forward vfor --reflected vref --drive dac"
GUN = "--pickup vc_amp vc_pha --forward vf_amp vf_pha --reflected vr_amp vr_pha"
BEDROCK = "--pickup 6 7 --forward 2 3 --reflected 4 5"


@pytest.mark.parametrize(
    ("file", "names", "period", "bandwidth_hz", "spread_hz", "references"),
    [
        ("flash-cavity-1.npz", FLASH, "1us", 219.7, 12, {(550, 650): 32, (1190, 1290): -24}),
        ("gun.mat", GUN, "4.0016ns", 352.2e3, 2.5e3, {(790, 900): -2e3, (940, 1050): -2e3}),
        ("bedrock-pulse.dat", BEDROCK, "178.5us", 15.72, 1, {(100, 101): 17.7, (230, 231): -11}),
    ],
    ids=["flash", "gun", "bedrock"],
)
def test_measured_pulses(init, measured, file, names, period, bandwidth_hz, spread_hz, references):
    assert init(measured / file, *names.split(), period=period)[0] == 0
    (result,) = llrfdiag.analyze(init.config, measured / file, traces=True)
    assert result.half_bandwidth_hz == pytest.approx(bandwidth_hz, rel=0.02) and not result.faults
    found = {window: result.traces["detuning_hz"][slice(*window)].mean() for window in references}
    assert found == pytest.approx(
        references, abs=3 * math.hypot(result.detuning_sigma_hz, spread_hz)
    )
    assert np.sign(list(found.values())).tolist() == np.sign(list(references.values())).tolist()


@pytest.mark.parametrize(
    ("change", "words", "written"),
    [
        (lambda some: some[:, [1, 0, 2, 3]], "forward and pickup look swapped", True),
        (lambda some: some[:, [2, 1, 0, 3]], "pickup and reflected look swapped", True),
        (lambda some: some[:, [0, 2, 1, 3]], "forward and reflected look swapped", True),
        (lambda some: some[..., :900], "Lengthen it", False),
        (lambda some: missing_by(0.15, some), "miss the pickup by", True),
    ],
)
def test_a_problem_is_named_and_drawn(init, tmp_path, change, words, written):
    status, said, keys = init(standard(change(recorded())), "--plot", tmp_path / "p.svg")
    assert status == 1 and words in said.partition("PROBLEM")[2]
    assert bool(keys) == written and (tmp_path / "p.svg").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--pickup prob", "did you mean 'probe'"),
        ("--pickup size", "pickup has no phase"),
        ("--pickup probe size", "probe is complex"),
        ("--pickup forward --forward forward", "given twice"),
        ("--pickup a b c", "one name or two"),
        ("--form pickup", "a form is amplitude, power or"),
        ("--form probe=power", "expected CHANNEL=FORM"),
        ("--form pickup=power,amplitude", "a form is"),
        ("--form pickup=amplitude", "takes two names after --pickup, not 1"),
        ("--form reference=complex", "there is no reference"),
        ("--name A B", "Put {name} where"),
        ("--name A a", "given twice"),
        ("--name A B --pickup {name} --plot p.png", "--plot needs {name}"),
        ("--name a/b", "--name: a name is"),
        ("--sample-period 1MHz", "--sample-period: expected a time"),
    ],
)
def test_a_mistake_in_the_command_writes_nothing(init, options, words):
    arrays = standard(recorded())
    arrays |= {"probe": arrays["pickup"], "size": np.abs(arrays["pickup"])}
    status, said, keys = init(arrays, *options.split())
    assert status == 2 and words in said and not keys


def test_no_file_is_overwritten_unasked(init, tmp_path):
    plot, old = tmp_path / "p.png", "cavities: {CAV01: old}"
    plot.write_text("mine")
    assert init(standard(recorded()), "--plot", plot)[0] == 2 and plot.read_text() == "mine"
    init.config.write_text(old)
    status, said, keys = init(standard(recorded()))
    assert (status, keys) == (2, "old") and "--force" in said
    assert init(standard(recorded()), "--force")[2]["sample_period_s"] == 1e-6


def test_names_stay_text(init):
    name = 'no: "a" # {b}, \N{GREEK SMALL LETTER MU}'
    arrays = standard(recorded())
    arrays[name] = arrays.pop("pickup")
    assert init(arrays, "--pickup", name)[2]["inputs"]["pickup"] == {"complex": name}
    assert next(llrfdiag.analyze(init.config, arrays)).valid


POLAR = ["--pickup", "G", "GPH", "--forward", "F", "FPH", "--reflected", "R", "RPH"]


@pytest.mark.parametrize("loop", ["feedback", "self-excited"])
@pytest.mark.parametrize("event", EVENTS)
def test_a_continuous_record_is_named_and_nothing_is_written(init, event, loop):
    arrays = {}
    for name, wave in zip("GFR", continuous(event, loop), strict=True):
        size = np.maximum(np.abs(wave) - 0.01, 0) if name == "G" else np.abs(wave) ** 2
        arrays |= {name: size, f"{name}PH": np.angle(wave, deg=True)}
    status, said, keys = init(arrays, *POLAR, period="0.2ms")
    assert status and "continuous" in said and " Hz" not in said and not keys


@pytest.mark.parametrize("file", ["clipped-trip.txt", "trip-forms.txt"])
def test_the_trips_among_the_shared_files(init, measured, file):
    status, said, keys = init(measured / "made-up" / file, *POLAR, period="0.2ms")
    assert status == 1 and "continuous" in said and "may pass for a power" in said and not keys


def polar(waves, powers):
    """A sample of one record [channels, samples], with each size raised to a power."""
    return Sample(
        {
            channel: [Signal("a", [np.abs(wave) ** power]), Signal("b", [np.angle(wave, deg=True)])]
            for channel, wave, power in zip(CHANNELS, waves, powers, strict=False)
        }
    )


def test_the_decay_tells_an_amplitude_from_a_power_in_a_long_record(measured):
    names = {"pickup": ["G", "GPH"], "forward": ["F", "FPH"], "reflected": ["R", "RPH"]}
    keys = find_forms(read_sample(measured / "made-up" / "trip-forms.txt", names, None)).keys
    assert [next(iter(each)) for each in keys.values()] == ["amplitude", "power", "power"]


@pytest.mark.parametrize("powers", [(1, 2, 2), (1, 1, 1)])
@pytest.mark.parametrize("seed", [0, 2])
def test_a_form_is_right_or_in_doubt_and_can_be_stated(seed, powers):
    waves = continuous("trip", seed=seed, samples=4000)[:, :3150]
    waves[1:] *= 1 + hiss(np.random.default_rng(seed), waves[1:].shape, 0.05)
    sample, right = polar(waves, powers), [("amplitude", "power")[it - 1] for it in powers]
    forms = find_forms(sample)
    for (channel, keys), key in zip(forms.keys.items(), right, strict=True):
        assert key in keys or f"--form {channel}=" in " ".join(forms.unsettled)
    sample.stated = {it: (key, "phase_deg") for it, key in zip(forms.keys, right, strict=True)}
    forms = find_forms(sample)
    assert [next(iter(each)) for each in forms.keys.values()] == right
    assert "The form of" not in " ".join(forms.unsettled)


def test_a_command_whose_phase_fits_either_unit_is_in_doubt():
    waves = recorded()[0]
    channels = {name: [Signal(name, [wave])] for name, wave in zip(CHANNELS, waves, strict=True)}
    channels["drive"] = [Signal("a", [np.abs(waves[3])]), Signal("b", [np.ones(waves.shape[1])])]
    assert "--form drive=" in " ".join(find_forms(Sample(channels)).unsettled)


@pytest.mark.slow
def test_a_stated_form_is_taken_and_the_data_may_object(init):
    arrays = {}
    for name, waves in zip("GFR", recorded().swapaxes(0, 1), strict=False):
        arrays |= {name: np.abs(waves), f"{name}PH": np.angle(waves, deg=True)}
    _, said, keys = init(arrays, *POLAR, "--form", "pickup=power")
    assert "add up far better with amplitude and phase in degrees" in said
    assert not keys or "power" in keys["inputs"]["pickup"]
    status, said, keys = init(arrays, *POLAR, "--form", "pickup=amplitude", "--force")
    assert status == 0 and "The form of" not in said and "circulator" not in keys


def test_raw_if_samples_are_named(init):
    status, said, keys = init(standard(at_if(recorded()[:, :3], 6)))
    assert status == 2 and "pickup looks like raw IF samples, 6 to a cycle" in said and not keys
