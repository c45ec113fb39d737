"""What wakes a resting station of a real IOC."""

import contextlib

from tests.station.rig import IDENTITY, Script, running_ioc, write_config
from tests.support import wait_for

# It rests as soon as it can, says so, and has no periodic work to wake it.
TELLING = """
from llrfdiag.ioc import station
station._QUIET_SECONDS, station.REPLOT_S = 1, 1e6
close_second = station.Station.close_second
def telling(self):
    close_second(self)
    if self.resting:
        print("resting")
station.Station.close_second = telling
"""


def test_a_pulse_wakes_it_and_so_does_the_loss_of_its_source(tmp_path):
    config = write_config(tmp_path, defaults=IDENTITY)
    with contextlib.ExitStack() as source:
        script = source.enter_context(Script())
        with running_ioc(config, script.port, patch=TELLING) as (process, ioc):
            script.wait_watched(150)
            for rests in (1, 2):
                script.play_until(lambda: ioc.get("STATE") == "Running")
                wait_for(lambda count=rests: process.stdout.count("resting") >= count)
                assert (ioc.get("STATE"), ioc.get("RATE")) == ("Stale", 0)
            source.close()
            ioc.wait("STATE", "Disconnected")
