"""`llrfdiag init` on live PVs, and the IOC on what it wrote."""

import numpy as np
import pytest
import yaml

from llrfdiag.commissioning.stamps import find_match
from llrfdiag.config import Match, load_config
from llrfdiag.hwsim.settings import IMPERFECT
from tests.hardware.forms import FORMS
from tests.hardware.sender import ZERO_NS, Sender, i_and_q
from tests.station.rig import CHANNELS, Pvs, running_ioc
from tests.support import Client, Source, forked, forked_module, free_port, wait_for

# init stops once it has enough pulses, and with this it does not stop before.
UNTIL_ENOUGH = ("--duration", 150)


def test_init_and_then_run_diagnose_a_base_ioc_that_publishes_kw_and_radians(tmp_path):
    port, config = free_port(), tmp_path / "station.yaml"
    names = [
        word
        for channel, name in zip(CHANNELS, ("CAV", "FWD", "REV", "DAC"), strict=True)
        for word in (f"--{channel}", f"RF:{name}:A", f"RF:{name}:P")
    ]
    settings = {"EPICS_CA_SERVER_PORT": str(port)}
    with forked_module("tests.commissioning.facility_ioc", env=settings), Client(port) as machine:
        machine.wait("RF:CAV:A", lambda wave: np.size(wave) == 1000 and wave.any(), timeout=120)
        arguments = ["init", "--sample-period", "1us", "-o", config, *names, *UNTIL_ENOUGH]
        with forked(*arguments, sources=[port]) as init:
            assert init.wait(150) == 0
        assert "forward is power and phase in radians (EGU kW, rad)" in init.stdout
        cavity = yaml.safe_load(config.read_text())["cavities"]["CAV01"]
        assert cavity["inputs"]["pickup"] == {"amplitude": "RF:CAV:A", "phase_rad": "RF:CAV:P"}
        assert cavity["repetition_hz"] == pytest.approx(20, rel=0.1)

        with running_ioc(config, port) as (_, pvs):
            pvs = Pvs(pvs.client, "LLRF:CAV01:")
            pvs.running()
            pvs.pass_pulses(10)
            assert pvs.get("FAULT:FIRST") == "None"
            machine.put("RF:DRIFT", 4)
            pvs.wait("FAULT", "Receiver chain")
            pvs.near("REC_DRIFT", 4, 0.5)


@pytest.mark.slow
def test_several_stations_of_a_base_ioc_are_written_appended_checked_and_run(tmp_path):
    port, config = free_port(), tmp_path / "linac.yaml"
    arguments = ["init", "--sample-period", "1us", "-o", config]
    for channel, name in zip(CHANNELS, ("CAV", "FWD", "REV", "DAC"), strict=True):
        arguments += [f"--{channel}", f"RF:{{name}}:{name}:A", f"RF:{{name}}:{name}:P"]
    settings = {"EPICS_CA_SERVER_PORT": str(port), "STATIONS": "T1:,T2:,T3:"}
    with forked_module("tests.commissioning.facility_ioc", env=settings), Client(port) as machine:
        machine.wait("RF:T3:CAV:A", lambda wave: np.size(wave) == 1000 and wave.any(), timeout=120)
        with forked(*arguments, "--name", "T1", "T9", "T2", sources=[port]) as init:
            assert init.wait(150) == 1
        assert "not found: RF:T9:CAV:A" in init.stdout and "Left out: T9." in init.stdout
        written = config.read_text()
        with forked(*arguments, "--name", "T3", "--append", *UNTIL_ENOUGH, sources=[port]) as init:
            assert init.wait(150) == 0
        assert config.read_text().startswith(written) and config.read_text().count(":CAV:A") == 1
        assert list(load_config(config).cavities) == ["T1", "T2", "T3"]
        with forked("check", config, "--cavity", "T3", sources=[port]) as check:
            check.wait(150)
        assert "a trial calibration leaves" in check.stdout and "T1" not in check.stdout

        with running_ioc(config, port) as (_, pvs):
            each = [Pvs(pvs.client, f"LLRF:{name}:") for name in ("T1", "T2", "T3")]
            for pvs in each:
                pvs.running()
            machine.put("RF:DRIFT", 4)
            for pvs in each:
                pvs.wait("FAULT", "Receiver chain")


def init(tmp_path, sender, after=lambda: None):
    """The exit status, and what was printed, for a sender of I and Q."""
    names = [
        word
        for channel in CHANNELS
        for word in (f"--{channel}", *(f"SIM:A:{channel.upper()}:{part}" for part in "IQ"))
    ]
    arguments = ["init", "--sample-period", "1e-6", "-o", tmp_path / "a.yaml", *names]
    with Source(sender.waveforms(), free_port()) as sender.source:
        after()
        with forked(*arguments, *UNTIL_ENOUGH, sources=[sender.source.port]) as process:
            sender.source.wait_watched(170)
            pickup = sender.source.records["SIM:A:PICKUP:I"]
            wait_for(lambda: sender.play(2, pause_s=0) or not pickup.watched, 170)
            status = process.wait(170)
    return status, " ".join((process.stdout + process.stderr).split())


def test_a_pulse_id_and_a_static_command_are_found(tmp_path):
    sender = Sender("A", stamp=FORMS["PULSE_ID"].stamp, hardware=IMPERFECT, noise=1e-3)

    def send_the_table_once():
        sender.send()
        sender.form = lambda pulse: dict(list(i_and_q(pulse).items())[:6])

    _, said = init(tmp_path, sender, send_the_table_once)
    cavity = yaml.safe_load((tmp_path / "a.yaml").read_text())["cavities"]["CAV01"]
    assert cavity["match"] == {"by": "pulse_id", "mask": 0x1FFFF}, said
    assert cavity["inputs"]["drive"] == {"i": "SIM:A:DRIVE:I", "q": "SIM:A:DRIVE:Q", "static": True}
    assert cavity["repetition_hz"] == pytest.approx(120, rel=0.02)


def test_timestamps_of_zero_are_refused_with_the_remedy(tmp_path):
    status, said = init(tmp_path, Sender("A", stamp=lambda *_: ZERO_NS))
    assert status == 2 and "has a timestamp of zero. Check the records' TSE" in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("offsets_ns", "expected"),
    [
        ((0, 0, 0), Match(tolerance_s=2e-3)),
        ((0, 20_000, 40_000), Match(tolerance_s=2e-3)),
        ((0, 4_000_000, -8_000_000), Match(tolerance_s=0.045)),
        ((0, 2**24, 2**25), Match(tolerance_s=0.045)),
    ],
    ids=["same", "close", "apart", "apart, with low bits that agree but do not count"],
)
def test_the_matching_follows_from_the_stamps(offsets_ns, expected):
    jitter_ns = np.random.default_rng(0).integers(0, 10**5, 40)
    stamps = 1_700_000_000 * 10**9 + 10**8 * np.arange(40) + jitter_ns
    assert find_match([stamps + offset for offset in offsets_ns])[0] == expected
