"""The report of what a real IOC has stored."""

import re

import pytest

from llrfdiag.cli import main
from tests.station.rig import IDENTITY, Script, running_ioc, write_config
from tests.support import wait_for


@pytest.mark.slow
def test_a_fault_is_listed_while_the_ioc_runs_and_after_it_has_stopped(tmp_path):
    config, path = write_config(tmp_path, defaults=IDENTITY), tmp_path / "report.html"

    def listed():
        assert main(["report", str(config), "-o", str(path)]) == 0
        return path.read_text().partition('id="glance"')[0]

    with Script() as script, running_ioc(config, script.port) as (process, ioc):
        script.wait_watched(150)
        script.station.inject(receiver_drift_deg=0.6)
        script.play_until(lambda: ioc.get("STATE") == "Running")
        ioc.put("REC_DRIFT.HIGH", 0.4)
        script.play_until(lambda: ioc.get("FAULT") == "Receiver chain")
        wait_for(lambda: "In alarm since" in listed())
        script.play(80)
        process.stop()
    page = listed()
    size = re.search(r"<b>Receiver chain:</b> Drift (\S+)", page)[1]
    assert float(size) == pytest.approx(0.6, abs=0.05)
    assert "Past its minor limit." in page and "Its limits have been edited." in page
