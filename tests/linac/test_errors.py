"""An error of ours in the linac's work costs no more than that piece of work."""

import pytest

from tests.linac.rig import WHOLE, Site, saved_pulses

pytestmark = pytest.mark.slow

# The function raises in its first call.
ONCE = """
from llrfdiag.ioc.linac import trips
real, calls = trips.{0}, []
def failing(*arguments):
    calls.append(1)
    return real(*arguments) if len(calls) > 1 else 1 / 0
trips.{0} = failing
"""


def test_a_story_that_fails_is_logged_with_its_file_and_the_next_is_told(tmp_path):
    site = Site(tmp_path, WHOLE, count=2)
    site.patch = ONCE.format("tell")
    with site:
        site.cascade("CAV02")
        assert list(saved_pulses(site.linac.wait("TRIP:FILE", bool))) == site.names
        assert site.linac.get("TRIP:FIRST") == "Unknown"
        assert "internal error" in site.wait_event("linac_trip", lambda it: it["capture"])["text"]
        site.clear()
        site.station("CAV01").pass_pulses(20)
        site.cascade("CAV01")
        site.linac.wait("TRIP:FIRST", "CAV01")
        assert "ZeroDivisionError" in site.processes["linac"].stderr


def test_a_file_that_fails_says_so_in_its_event_and_the_next_is_saved(tmp_path):
    site = Site(tmp_path, WHOLE, count=2)
    site.patch = ONCE.format("PostMortem")
    with site:
        site.cascade("CAV02")
        site.linac.says("CAPTURE:TEXT", "Not saved: internal error")
        event = site.wait_event("linac_trip", lambda it: "Post-mortem: Not saved" in it["text"])
        assert event["text"].startswith("CAV02 went first")
        site.clear()
        site.station("CAV01").pass_pulses(20)
        site.cascade("CAV01")
        assert list(saved_pulses(site.linac.wait("TRIP:FILE", bool))) == site.names
