"""The README's example, and the pages on a station, a recording and the simulator, as written."""

import re
import shutil

import pytest

from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import SimulatedStation
from tests.docs.tutorial import Step, follow, shell, steps
from tests.hwsim.test_demo import free_pair
from tests.offline.appliance import INPUTS, Appliance, waveforms
from tests.support import free_port
from tests.support.processes import ROOT, address_list

# With room to compile, if one is run alone.
pytestmark = [pytest.mark.install, pytest.mark.timeout(400)]

SITE = """cavities:
  CAV01:
    sample_period_s: 1e-6
    half_bandwidth_hz: 25000
    timing_s: {rf_on: 0, flattop: 325e-6, rf_off: 950e-6}
"""


@pytest.fixture
def ports():
    return {"5064": free_port(), "5066": free_port()}


def searching(ports):
    return {"EPICS_CA_ADDR_LIST": address_list(ports.values())}


def test_the_readme_breaks_a_cavity_of_the_demo(tmp_path):
    port = free_pair()
    (example,) = [
        step.commands
        for step in steps("../README.md", {"5064": port, "5066": port + 2})
        if ".venv/bin/" in step.commands
    ]
    export, put, get = example.replace(".venv/bin/", "").splitlines()
    with shell(tmp_path) as run:
        # The demo's children have sessions of their own, so it must end them itself.
        run(f"llrfdiag demo --port {port} > demo.log 2>&1 &\nDEMO=$!\n{export}")
        try:
            healthy, broken = (Step(get, f"... [{it}]") for it in ("None", "Receiver chain"))
            follow(run, [healthy, Step(put, ""), broken])
        finally:
            run("kill $DEMO; wait $DEMO")


def test_a_station_is_connected(tmp_path, ports):
    simulator = [
        Step(f"llrfdiag sim --port {ports['5066']} --rate 20 --imperfect 2> sim.log &", ""),
        Step("caproto-get --no-repeater SIM:CAV01:RF", "... [On]"),
    ]
    with shell(tmp_path, searching(ports)) as run:
        outputs = follow(run, simulator + steps("how-to/connect-a-station.md", ports))
    (found,) = re.findall(r"half-bandwidth is (\d+) Hz", outputs[2])
    assert float(found) == pytest.approx(25e3, rel=0.01)


def test_a_recording_is_analyzed(tmp_path):
    record = "llrfdiag sim --imperfect --noise 1e-3 --pulses 80 --record"
    files = Step(f"{record} healthy.h5\n{record} pulses.h5 --fault REC_DRIFT=4 --fault-at 0", "")
    (tmp_path / "site.yaml").write_text(SITE + INPUTS)
    station = SimulatedStation(hardware=IMPERFECT)
    with Appliance() as appliance, shell(tmp_path) as run:
        appliance.archive([waveforms(station.next_pulse()[0]) for _ in range(80)])
        page = steps("how-to/analyze-a-recording.md", {"http://archiver:17668": appliance.url})
        outputs = follow(run, [files, *page])
    assert "80 with a fault" in outputs[-2]
    assert "80 within limits" in outputs[-1]
    assert (tmp_path / "pulses.csv").read_text().count("receiver_chain") == 80


def test_the_simulator_is_used(tmp_path, ports):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    with shell(tmp_path, searching(ports)) as run:
        follow(run, steps("how-to/use-the-simulator.md", ports))
    assert (tmp_path / "arc.h5").exists()
