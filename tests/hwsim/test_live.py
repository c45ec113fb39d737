"""The simulator IOC as a process, seen through Channel Access."""

import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import yaml

from llrfdiag.cli import main
from llrfdiag.config import load_config
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.live import replay
from llrfdiag.hwsim.settings import IMPERFECT, SUPERCONDUCTING_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.pvs import simulator as pvs
from tests.hwsim.test_flaws import unexplained_percent
from tests.station.rig import CHANNELS
from tests.support import Client, forked, free_port, llrfdiag, wait_for
from tests.support.client import Refused
from tests.support.processes import ROOT

SIM = "SIM:CAV01:"
RATE_HZ = 30


@pytest.fixture(scope="module")
def port():
    port = free_port()
    options = ("--cavities", 2, "--rate", RATE_HZ, "--seed", 7, "--imperfect", "--noise", 1e-3)
    with llrfdiag("sim", "--port", port, *options) as process:
        yield port
        assert process.stop() == 0
        assert "Traceback" not in process.stderr


@pytest.fixture
def client(port):
    with Client(port) as client:
        yield client
        client.put(SIM + "FAULT:RAMP", 0)
        client.put(SIM + "FAULT:CLEAR", 1)


def later(client, pulses=2):
    count = client.get(SIM + "PULSES")
    client.wait(SIM + "PULSES", lambda now: now >= count + pulses)


def channel(client, name):
    return client.get(f"{SIM}{name}:I") + 1j * client.get(f"{SIM}{name}:Q")


def of_one_pulse(monitors):
    """A value from each monitor, all with the same timestamp."""

    def complete():
        by_time = [{r.time_ns: r.value for r in list(readings)} for readings in monitors]
        common = set.intersection(*map(set, by_time))
        return common and [values[max(common)] for values in by_time]

    return wait_for(complete)


def errors_of(estimates, truths, count):
    """The errors of at least so many pulses, however far the IOC is behind the simulator."""

    def enough():
        true = {reading.time_ns: reading.value for reading in list(truths)}
        errors = [r.value - true[r.time_ns] for r in list(estimates) if r.time_ns in true]
        return len(errors) >= count and errors

    return wait_for(enough)


def test_serves_every_pv_that_it_describes(client):
    described = (*pvs.FAULTS, pvs.RAMP, *pvs.ACTIONS, *pvs.OPERATION, *pvs.STOPS)
    read_only = (*pvs.TRUTHS, *pvs.PULSE_TRUTHS, *pvs.MATCHED, pvs.PULSES)
    for pv in (*described, pvs.TRIP, *pvs.TRIP_SETTINGS, *read_only):
        name = f"SIM:CAV02:{pv.suffix}"
        assert client.get(f"{name}.DESC") == pv.description
        assert client.writable(name) == (pv not in read_only)


def test_sends_the_seeded_station_with_its_truth_under_one_timestamp(client):
    names = [
        "PULSES",
        "PACKED",
        "TRUE:DETUNING",
        *(f"{c.upper()}:{p}" for c in CHANNELS for p in "IQ"),
    ]
    monitors = [client.monitor(f"SIM:CAV02:{name}") for name in names]

    def complete():
        by_time = [{r.time_ns: r.value for r in list(readings)} for readings in monitors]
        common = set.intersection(*map(set, by_time))
        return len(common) > 3 and (sorted(common), [values[max(common)] for values in by_time])

    stamps, (count, packed, detuning_hz, *parts) = wait_for(complete)
    station = SimulatedStation(repetition_hz=RATE_HZ, hardware=IMPERFECT, noise=1e-3, seed=[7, 1])
    for _ in range(count):
        pulse, truth = station.next_pulse()
    np.testing.assert_allclose(packed, pack(pulse))
    assert np.array_equal(np.concatenate(parts), packed)
    assert detuning_hz == pytest.approx(truth.detuning_hz)
    assert not (np.diff(stamps) % round(1e9 / RATE_HZ)).any()


def test_an_unwatched_waveform_is_fresh_when_read(client):
    first = client.read(SIM + "REFLECTED:Q")
    later(client)
    second = client.read(SIM + "REFLECTED:Q")
    assert second.time_ns > first.time_ns
    assert not np.array_equal(first.value, second.value)


def test_every_fault_reaches_the_truth_of_its_own_cavity_and_clears(client):
    steps = {pv.suffix: 5.0 + n for n, pv in enumerate(pvs.FAULTS[1:10])}
    for suffix, value in {**steps, "FAULT:DETUNING": 9000}.items():
        client.put(SIM + suffix, value)
    later(client)
    assert client.get(SIM + "TRUE:DETUNING") == pytest.approx(9000, abs=1500)
    for suffix, value in steps.items():
        true = suffix.replace("FAULT", "TRUE")
        assert client.get(SIM + true) == pytest.approx(value, abs=0.3)
        assert client.get("SIM:CAV02:" + true) == pytest.approx(0, abs=0.3)
    client.put(SIM + "FAULT:CLEAR", 1)
    client.wait(SIM + "TRUE:FWD_GAIN", 0)
    assert client.get(SIM + "FAULT:FWD_GAIN") == 0
    client.wait(SIM + "FAULT:CLEAR", "Idle")


def test_a_ramp_and_an_arc(client):
    later(client)
    gains, losses = client.monitor(SIM + "TRUE:REC_GAIN"), client.monitor(SIM + "TRUE:QL_CHANGE")
    client.put(SIM + "FAULT:RAMP", 10 / RATE_HZ)
    client.put(SIM + "FAULT:REC_GAIN", 1)
    client.put(SIM + "FAULT:ARC", 1)
    wait_for(lambda: gains[-1].value == 1 and len(losses) == 3)
    assert [round(r.value, 6) for r in gains[:11]] == [n / 10 for n in range(11)]
    assert [r.value for r in losses] == pytest.approx([0, -60, 0])


def test_the_reference_its_faults_and_a_quench(client):
    def phases():
        later(client)
        return np.angle(
            [channel(client, "REFERENCE").mean(), channel(client, "DRIVE")[20]], deg=True
        )

    healthy = phases()
    client.put(SIM + "FAULT:OSCILLATOR", 3)
    client.put(SIM + "FAULT:REF_CABLE", 4)
    client.put(SIM + "FAULT:MICROPHONICS:FREQ", 11)
    assert phases() - healthy == pytest.approx([7, 0], abs=0.1)
    assert client.get(SIM + "TRUE:REF_DRIFT") == 7
    assert client.read("SIM:CAV02:TRUE:LOSS_ONSET").severity == 3
    client.put(SIM + "FAULT:QUENCH", 1)
    client.put(SIM + "FAULT:STOP:REFERENCE", 1)
    before = [client.read(SIM + name).time_ns for name in ("REFERENCE:I", "PACKED")]
    later(client)
    assert client.read(SIM + "REFERENCE:I").time_ns == before[0]
    assert client.read(SIM + "PACKED").time_ns > before[1]
    onset = client.read(SIM + "TRUE:LOSS_ONSET")
    assert (onset.value, onset.severity) == (pytest.approx(637, abs=1), 0)
    client.put(SIM + "FAULT:CLEAR", 1)
    assert client.get(SIM + "FAULT:MICROPHONICS:FREQ") == 47


def test_a_replay_serves_a_reference_without_a_command(tmp_path):
    port, names = free_port(), ("pickup", "forward", "reflected", "reference")
    np.savez(tmp_path / "a.npz", **dict.fromkeys(names, np.ones(50, complex)))
    options = ("--replay", tmp_path / "a.npz", "--rate", RATE_HZ)
    with forked("sim", "--port", port, *options), Client(port) as client:
        client.put(SIM + "FAULT:OSCILLATOR", 3)
        client.put(SIM + "FAULT:REF_CABLE", 4)
        later(client)
        served = [channel(client, name.upper())[0] for name in names]
        assert np.angle(served, deg=True) == pytest.approx([3, 3, 3, 7])
        assert len(client.get(SIM + "PACKED")) == 300


def test_operating_changes_reach_the_waveforms(client):
    client.put(SIM + "RF", "Off")
    later(client)
    assert abs(channel(client, "PICKUP")).max() < 0.01
    client.put(SIM + "SETPOINT:AMP", 0.5)
    client.put(SIM + "RF", "On")
    later(client)
    assert abs(channel(client, "PICKUP")[900]) == pytest.approx(0.5 * 0.83, abs=0.01)


def test_a_stopped_input_is_silent_while_the_others_go_on(client):
    client.put(SIM + "FAULT:STOP:FORWARD", 1)
    names = ("FORWARD:I", "PACKED", "PICKUP:I")
    before = [client.read(SIM + name).time_ns for name in names]
    later(client)
    moved = [client.read(SIM + n).time_ns > ns for n, ns in zip(names, before, strict=True)]
    assert moved == [False, False, True]
    client.put(SIM + "FAULT:STOP:FORWARD", 0)
    later(client)
    assert client.read(SIM + "FORWARD:I").time_ns > before[0]


@pytest.mark.parametrize(
    ("suffix", "value"), [("FAULT:QL_CHANGE", -100), ("FAULT:DETUNING", np.nan), ("FAULT:RAMP", -1)]
)
def test_nonsense_is_refused(client, suffix, value):
    with pytest.raises(Refused):
        client.put(SIM + suffix, value)
    assert client.get(SIM + suffix) == 0


def test_a_flawed_superconducting_station_matches_its_example_and_takes_new_faults():
    example = load_config(ROOT / "examples" / "superconducting.yaml").select("CAV01")
    assert example.cavity == replace(SUPERCONDUCTING_CAVITY, open_loop_s=None)
    port, options = free_port(), ("--superconducting", "--flawed", "--rate", RATE_HZ)
    with forked("sim", "--port", port, *options), Client(port) as client:
        client.put(SIM + "FAULT:DROOP", 10)
        client.put(SIM + "BEAM:SHARE", 1)
        client.put(SIM + "BEAM:RAMP", 1)
        later(client)
        assert channel(client, "PICKUP").shape == (2000,)
        assert client.get(SIM + "TRUE:HALF_BW") == pytest.approx(216.7, abs=0.1)
        # The drive's power, and so the distortion, differs a little from pulse to pulse.
        names = ("DRIVE:I", "DRIVE:Q", "TRUE:FWD_DISTORTION")
        i, q, true_percent = of_one_pulse([client.monitor(SIM + name) for name in names])
        drive = (i + 1j * q)[20:1320]
        droop_deg = 10e-3 * np.arange(1300)
        drooped = drive * 10 ** (0.011 * droop_deg / 20) * np.exp(1j * np.radians(droop_deg))
        assert true_percent == pytest.approx(unexplained_percent(drooped, drive), abs=0.01)
        assert client.get(SIM + "TRUE:BEAM_LOADING") == pytest.approx(0.125, abs=0.01)


def test_a_replay_serves_raw_flash_channels_and_turns_them(measured):
    port, path = free_port(), measured / "flash-cavity-1.npz"
    with np.load(path) as file:
        raw = np.array([file[name] for name in ("probe", "vfor", "vref", "dac")])
    with forked("sim", "--port", port, "--replay", path) as process, Client(port) as client:
        readings = client.monitor(SIM + "PACKED")
        wait_for(lambda: len(readings) > 3)
        assert np.array_equal(readings[-1].value, pack(raw))
        assert min(np.diff([r.time_ns for r in readings[:4]])) == 100_000_000
        client.put(SIM + "FAULT:FWD_DRIFT", 2)
        client.put(SIM + "FAULT:REC_DRIFT", 3)
        later(client)
        turned = raw * np.exp(1j * np.radians([[5], [2], [2], [0]]))
        np.testing.assert_allclose(client.get(SIM + "PACKED"), pack(turned), atol=1e-6)
        assert not client.exists(SIM + "TRUE:DETUNING")

        # A long stall is a gap in the stamps, and not a flood of old pulses.
        process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        process.send_signal(signal.SIGCONT)
        wait_for(lambda: max(np.diff([r.time_ns for r in list(readings)])) > 500_000_000)


def test_a_configuration_names_the_channels_but_leaves_them_raw(measured):
    port, config = free_port(), ROOT / "examples" / "bedrock.yaml"
    table = np.loadtxt(measured / "bedrock-pulse.dat")
    options = ("--replay", measured / "bedrock-pulse.dat", "--config", config, "--rate", 20)
    with forked("sim", "--port", port, *options), Client(port) as client:
        later(client)
        assert np.array_equal(channel(client, "PICKUP"), table[:, 6] + 1j * table[:, 7])
        assert not client.exists(SIM + "DRIVE:I")


@pytest.mark.parametrize("kept_bytes", [0, 1e6])
def test_a_replay_goes_round_whether_kept_or_streamed(tmp_path, monkeypatch, kept_bytes):
    monkeypatch.setattr(replay, "_MAX_KEPT_BYTES", kept_bytes)
    rows = np.arange(3)[:, None] * np.ones(50, complex)
    np.savez(tmp_path / "three.npz", pickup=rows, forward=rows, reflected=rows)
    pulses = replay.endless_pulses(tmp_path / "three.npz", None)
    assert [next(pulses)["pickup"][0] for _ in range(7)] == [0, 1, 2, 0, 1, 2, 0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--replay", "absent.npz"], "absent.npz: cannot be read"),
        (["--replay", "other.npz"], "--config"),
        (["--replay", "other.npz", "--imperfect"], "--imperfect"),
        (["--config", "site.yaml"], "--replay"),
        (["--linac", "site.yaml", "--cavities", "2"], "--cavities does not go with --linac"),
        (["--linac", "site.yaml", "--replay", "other.npz"], "--linac is for a simulated"),
        (["--superconducting", "--rate", "1000"], "give 757 at most"),
        (["--superconducting", "--controller", "proposed"], "the paper's cavity"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    np.savez("other.npz", signal=np.ones(9))
    assert main(["sim", *options]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("options", [["--cavities", "0"], ["--rate", "nan"], ["--seed", "-1"]])
def test_numbers_out_of_range_are_refused(capsys, options):
    with pytest.raises(SystemExit, match="2"):
        main(["sim", *options])
    assert f"{options[1]!r} is not" in capsys.readouterr().err


@pytest.mark.parametrize(("controller", "pickup_deg"), [("proposed", 4), ("standard", 0)])
def test_the_live_ioc_keeps_its_accuracy_under_the_papers_law(tmp_path, controller, pickup_deg):
    sim_port, ioc_port = free_port(), free_port()
    config = yaml.safe_load((ROOT / "hwsim" / "demo" / "demo.yaml").read_text())
    del config["linac"], config["defaults"]["limits"]
    config["cavities"] = {"CAV01": {"calibration": "identity", "repetition_hz": RATE_HZ}}
    (tmp_path / "ioc.yaml").write_text(yaml.safe_dump({**config, "publish_hz": "every_pulse"}))
    targets = {"DETUNING": (-4500, 5), "FWD_DRIFT": (-5, 0.005), "REC_DRIFT": (4, 0.01)}
    with (
        forked("sim", "--port", sim_port, "--rate", RATE_HZ, "--controller", controller),
        forked("run", tmp_path / "ioc.yaml", "--port", ioc_port, sources=[sim_port]),
        Client(sim_port, ioc_port) as client,
    ):
        for name, (value, _) in targets.items():
            client.put(f"{SIM}FAULT:{name}", value)
        client.wait("LLRF:CAV01:FAULT", "Multiple", timeout=150)
        truths = [client.monitor(f"{SIM}TRUE:{name}") for name in targets]
        estimates = [client.monitor(f"LLRF:CAV01:{name}") for name in targets]
        for truth, estimate, (_, target) in zip(truths, estimates, targets.values(), strict=True):
            assert np.sqrt(np.mean(np.square(errors_of(estimate, truth, 40)))) < target
        assert client.get("LLRF:CAV01:REJECTED") == 0

        # Only the proposed observer lets the pickup drift, so as to hold the real field.
        client.put(SIM + "BEAM:SHARE", 0)
        later(client)
        phase_deg = np.angle(channel(client, "PICKUP")[900], deg=True)
        assert phase_deg == pytest.approx(pickup_deg, abs=0.3)
