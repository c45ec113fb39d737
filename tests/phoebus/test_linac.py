"""Exported screens in the real Phoebus, against 48 cavities in two shards."""

import pytest

from tests.opi.sites import AWKWARD_PREFIX, COMMITTED
from tests.phoebus.desktop import PICTURES, desktop, lit
from tests.phoebus.live import linac

pytestmark = [pytest.mark.phoebus, pytest.mark.timeout(600)]


def test_one_overview_covers_both_shards_and_shows_a_dead_one(phoebus_jars, tmp_path):
    screens = tmp_path / "screens"
    with (
        linac(tmp_path, AWKWARD_PREFIX) as (live, shards),
        desktop(phoebus_jars, tmp_path, screens, live.ports) as phoebus,
    ):
        live.client.put("SIM:CAV48:FAULT:FWD_DRIFT", 5)
        # Macros alone take a committed screen to another prefix.
        phoebus.open(COMMITTED / "station.bob", P=AWKWARD_PREFIX, C="CAV48")
        phoebus.see(lambda seen: lit(seen) == {"Fault": "MAJOR", "Forward chain": "MAJOR"})
        phoebus.open(screens / "overview.bob")
        seen = phoebus.see(lambda seen: seen["text"].count("OK") == 47 and not seen["unfilled"])
        assert "Forward chain" in seen["text"]
        assert seen["clipped"] == []
        assert phoebus.warnings() == []
        shards[1].kill()
        # Its 24 rows and the summary.
        seen = phoebus.see(lambda seen: seen["text"].count("NO IOC") == 25)
        assert seen["text"].count("OK") == 24
        phoebus.do("picture", PICTURES / "overview-dead-shard.png")
        phoebus.do("press", "CAV48")
        # A PV that never connected is INVALID to Phoebus.
        phoebus.see(lambda seen: list(lit(seen).values()) == ["INVALID"] * 8)
        phoebus.do("picture", PICTURES / "station-dead-shard.png")
