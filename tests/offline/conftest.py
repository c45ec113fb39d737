"""A working directory with a configuration and two recordings of the simulated station."""

import json

import numpy as np
import pytest

from llrfdiag.cli import main
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.station import SimulatedStation

SITE = """\
cavities:
  CAV01:
    frequency_hz: 805e6
    loaded_q: 1.61e4
    coupling_beta: 1.3
    sample_period_s: 1e-6
    timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6, beam_on: 350e-6, beam_off: 950e-6}
"""


def save(path, pulses):
    np.savez(path, **dict(zip(CHANNELS, np.swapaxes(pulses, 0, 1), strict=False)))


@pytest.fixture(scope="session")
def recorded():
    """Four healthy pulses, and then four with 2 degrees of receiver drift."""
    station = SimulatedStation(amplitudes=QUIET)
    station.operate(beam_share=0)
    pulses = [station.next_pulse()[0] for _ in range(4)]
    station.inject(receiver_drift_deg=2)
    return np.array(pulses + [station.next_pulse()[0] for _ in range(4)])


@pytest.fixture
def site(tmp_path, monkeypatch, recorded):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.yaml").write_text(SITE)
    save("healthy.npz", recorded[:4])
    save("drifted.npz", recorded[4:])
    save("pulses.npz", recorded)
    return tmp_path


@pytest.fixture
def command(capsys, caplog):
    """Runs a command in this process, checks its status and gives its output and its messages."""

    def run(*arguments, status=0):
        caplog.clear()
        assert main([str(argument) for argument in arguments]) == status, capsys.readouterr().err
        output, errors = capsys.readouterr()
        return output, errors + caplog.text

    return run


@pytest.fixture
def analyze(command):
    """Runs `analyze --json` and gives its rows and its messages."""

    def run(*arguments):
        output, messages = command("analyze", *arguments, "--json")
        return [json.loads(line) for line in output.splitlines()], messages

    return run
