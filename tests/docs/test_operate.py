"""The operator's pages name all that an operator can meet, and their commands run as written."""

import contextlib
import csv
import time
from xml.etree import ElementTree

import pytest
import yaml

from llrfdiag.config import load_config
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.hwsim.month import write_month
from llrfdiag.ioc.pvs import CAVITY_PVS
from llrfdiag.ioc.pvs.linac import LINAC_PVS
from llrfdiag.ioc.pvs.status import ACCEPT_OF
from llrfdiag.ioc.sharding import whole
from llrfdiag.opi.alarms import alarm_tree
from llrfdiag.opi.site import Site
from tests.docs.tutorial import Step, follow, shell, steps
from tests.support import free_port, wait_for
from tests.support.processes import ROOT, address_list, llrfdiag

GET, PUT = "caproto-get --no-repeater", "caproto-put --no-repeater"
DEMO = ROOT / "examples" / "simulator.yaml"
RATE_HZ = 10


def left_out(page, names, marks=("`",)):
    """The names that the page does not have between one of these marks."""
    assert names
    text = (ROOT / "docs" / page).read_text()
    return [name for name in names if not any(f"{mark}{name}{mark}" in text for mark in marks)]


def test_an_operator_finds_every_fault_state_and_alert():
    alerts = [it for it in CAVITY_PVS if it.startswith("ALERT:")]
    alerts += [f"LINAC:{it}" for it in LINAC_PVS if it.startswith("ALERT:")]
    names = [*CAVITY_PVS["FAULT"].states, *CAVITY_PVS["STATE"].states, *alerts]
    assert left_out("how-to/answer-an-alarm.md", names, ("`", "**")) == []


def test_an_operator_finds_every_line_of_the_alarm_tree():
    config = load_config(DEMO)
    tree = ElementTree.fromstring(alarm_tree(Site(config, [whole(list(config.cavities))]), ROOT))
    titles = {it.get("name") for it in tree.iterfind(".//component[pv]")}
    assert left_out("how-to/answer-an-alarm.md", titles, ("**",)) == []


def test_the_pages_name_every_cause_of_a_trip_part_to_accept_and_kind_of_event():
    assert left_out("how-to/after-a-trip.md", CAVITY_PVS["TRIPS:CAUSE"].states) == []
    assert left_out("how-to/after-a-repair.md", [part.pv for part in ACCEPT_OF]) == []
    assert left_out("reference/ioc.md", list(EventKind)) == []


def reads(**values):
    """A step that waits for these PVs of the IOC. `__` stands for a colon."""
    pvs = {f"LLRF:{name.replace('__', ':')}": value for name, value in values.items()}
    return Step(f"{GET} {' '.join(pvs)}", "".join(f"{pv} [{it}]\n" for pv, it in pvs.items()))


@contextlib.contextmanager
def running(folder, count):
    """A shell beside an IOC that has calibrated so many simulated stations."""
    config = yaml.safe_load(DEMO.read_text())
    names = list(config["cavities"])[:count]
    config["defaults"]["repetition_hz"] = RATE_HZ
    config |= {"cavities": {name: {} for name in names}, "linac": {}}
    (folder / "linac.yaml").write_text(yaml.safe_dump(config))
    sim, ioc = free_port(), free_port()
    with (
        llrfdiag("sim", "--port", sim, "--cavities", count, "--rate", RATE_HZ, "--noise", 1e-3),
        llrfdiag("run", folder / "linac.yaml", "--port", ioc, sources=[sim]) as process,
        shell(folder, {"EPICS_CA_ADDR_LIST": address_list([sim, ioc])}) as run,
    ):
        # With room to compile, if it is run alone.
        wait_for(lambda: "Calibrated" in process.stderr, 300, "a calibration")
        follow(run, [reads(**{f"{name}__STATE": "Running" for name in names})])
        yield run


def number(run, pv):
    return float(run(f"{GET} -t {pv}")[1].strip("[]\n"))


@pytest.mark.install
@pytest.mark.timeout(400)
def test_answer_an_alarm(tmp_path):
    with running(tmp_path, 1) as run:
        fault = Step(f"{PUT} SIM:CAV01:FAULT:REC_DRIFT 4", "")
        follow(run, [fault, *steps("how-to/answer-an-alarm.md")])


@pytest.mark.install
@pytest.mark.timeout(400)
def test_after_a_trip(tmp_path):
    arc = Step(f"{PUT} SIM:CAV02:FAULT:TRIP:CAUSE Arc\n{PUT} SIM:LINAC:CASCADE:CAV02 1", "")
    saved = Step(f"{GET} -S LLRF:LINAC:TRIP:FILE", "....h5...")
    *looking, reset = steps("how-to/after-a-trip.md")
    back = [Step(f"{PUT} SIM:LINAC:CLEAR 1", ""), reads(CAV02__FAULT="None")]
    with running(tmp_path, 2) as run:
        follow(run, [arc, saved, *looking, *back, reset, reads(CAV02__FAULT__FIRST="None")])
    assert {path.name for path in tmp_path.glob("*.png")} == {"trip.png", "CAV02.png"}


@pytest.mark.install
@pytest.mark.timeout(400)
def test_after_a_repair(tmp_path):
    out, ask, accept, result, back, calibrate, undo = steps("how-to/after-a-repair.md")
    work = Step(f"{PUT} SIM:CAV01:FAULT:FWD_DRIFT 2\n{PUT} SIM:CAV01:FAULT:REC_DRIFT 37", "")
    quiet = reads(CAV01__ALARM__RECEIVER="Major", CAV01__ALERT__RECEIVER="OK")
    why = Step(f"{GET} -S LLRF:CAV01:SERVICE:TEXT", "...New pickup cable...")
    advice = Step(f"{GET} -S LLRF:CAV01:FAULT:TEXT", "...phase setpoint 37.00 deg above...")
    # A real beam stays where it was. The simulated one, at -30 degrees, turns with the setpoint.
    moved = f"{PUT} SIM:CAV01:SETPOINT:PHASE 37\n{PUT} SIM:CAV01:BEAM:PHASE -67"
    steady = Step(f"{moved}\nsleep 7", "")
    aged = reads(CAV01__FAULT="Forward chain", CAV01__ALERT__FORWARD="Minor")
    with running(tmp_path, 1) as run:
        follow(run, [out, why, work, quiet, advice, steady, ask, accept, result, back, aged])
        follow(run, [calibrate, reads(CAV01__FAULT="None"), undo, aged])
        assert number(run, "LLRF:CAV01:REC_DRIFT") == pytest.approx(0, abs=0.3)


@pytest.mark.install
@pytest.mark.timeout(400)
def test_the_weekly_report(tmp_path):
    write_month(tmp_path, time.time_ns(), seed=1, stations=16)
    (tmp_path / "month.yaml").rename(tmp_path / "linac.yaml")
    with shell(tmp_path) as run:
        follow(run, steps("how-to/weekly-report.md"))
    assert "Act now" in (tmp_path / "week.html").read_text()
    (path,) = tmp_path.glob("*.csv")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert len(rows) > 24 * 29
    named = [it for it in rows[0] if it.endswith("_s") or it in ("arcs", "trips", "note")]
    assert left_out("how-to/weekly-report.md", named) == []
