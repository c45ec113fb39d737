"""Reloads of shards and of the linac."""

import signal

import numpy as np
import pytest

from tests.linac.rig import SHARDED, TRIP_PV, WHOLE, Site, saved_pulses
from tests.reload.rig import Rig
from tests.station.rig import MINOR, write_config
from tests.support import Refused, wait_for

pytestmark = pytest.mark.slow


def shards(rig):
    return [rig.start("--shard", f"{k}/2", infix=f"SHARD{k}:") for k in (1, 2)]


@pytest.mark.parametrize("name", ["B", "RENAMED"])
def test_shards_swap_cavities_and_neither_waits_for_the_other_to_begin(tmp_path, name):
    with Rig(tmp_path, "ABC") as rig:
        one, two = shards(rig)
        with rig.playing(one):
            one.of("C").running(), two.of("B").running()
            calibrated = two.of("B").get("CAL:TIME"), one.of("C").get("CAL:TIME")
            renamed = {"renamed_from": "B", "inputs": {"packed": "SIM:B:PACKED"}}
            rig.write({"A": {}, "D": {}, name: {} if name == "B" else renamed, "C": {}})
            one.own.put("RELOAD", 1)
            text = one.own.read("RELOAD:TEXT")
            assert f"{name}, whose stored state is held by process {two.pid}" in text.value
            assert text.severity == MINOR and not one.of(name).exists("STATE")
            one.own.put("RELOAD", 1)
            two.own.put("RELOAD", 1)
            assert (one.of(name).get("CAL:TIME"), two.of("C").get("CAL:TIME")) == calibrated
            wait_for(lambda: not one.own.read("RELOAD:TEXT").severity)
            one.of(name).running(), two.of("C").running(), two.of("D").running()
        one.of("A").wait("PULSES", len(rig.source.stamps))


def test_a_cavity_does_not_move_away_from_its_stored_state(tmp_path):
    with Rig(tmp_path, "ABC") as rig:
        one = rig.start("--shard", "1/2", infix="SHARD1:")
        one.own.get("HEARTBEAT")
        for cavities, words in (("ADBC", "B would move here"), ("A", "2 shards are more")):
            rig.write(cavities)
            with pytest.raises(Refused):
                one.own.put("RELOAD", 1)
            assert words in one.own.get("RELOAD:TEXT") and one.of("C").exists("STATE")


def reload(site, names, **keys):
    for role, config in site.configs.items():
        cavities = {name: {} for name in names}
        write_config(config.parent, cavities, {"repetition_hz": 10}, **keys)
        site.processes[role].send_signal(signal.SIGUSR1)
    site.names = names
    site.linac.wait("ALONG:POSITION.NELM", len(names))


@pytest.mark.parametrize("roles", [WHOLE, SHARDED], ids=["whole", "sharded"])
def test_the_linac_follows_its_stations_groups_and_trip_pv(tmp_path, roles):
    with Site(tmp_path, roles, count=4) as site:
        names, linac = site.names, site.linac
        reload(site, names[:3])
        site.cascade("CAV02")
        first = linac.wait("TRIP:FILE", bool)
        assert list(saved_pulses(first)) == names[:3]
        assert linac.get("TRIP:FIRST") == "CAV02" and linac.get("MISSING") == 0
        site.clear()

        group = {"shares": "reference", "cavities": names[2:]}
        along = linac.monitor("ALONG:POSITION")
        reload(site, names, linac={"trip_pv": TRIP_PV, "groups": {"east": group}})
        assert list(linac.get("ALONG:POSITION")) == [1, 2, 3, 4] != list(along[-1].value)
        assert linac.get("TRIP:FIRST") == "CAV02" and len(linac.get("ALONG:TRIP:PULSE")) == 4
        site.learn()
        linac.wait("ALONG:DETUNING", lambda it: np.isfinite(it).sum() == 4)
        for name in group["cavities"]:
            site.sim.put(f"{name}:FAULT:REC_DRIFT", 1.5)
        linac.says("COMMON:TEXT", "group east")
        linac.wait("ALERT:COMMON", "Minor")
        site.cascade("CAV04")
        path = linac.wait("TRIP:FILE", lambda it: it not in ("", first))
        assert list(saved_pulses(path)) == names and linac.get("TRIP:FIRST") == "CAV04"

        reload(site, names, linac={"trip_pv": "NO:SUCH:PV"})
        linac.says("MISSING:TEXT", "NO:SUCH:PV is not connected")
        linac.says("COMMON:TEXT", "Look for what they share")
        assert not any("Traceback" in it.stderr for it in site.processes.values())


def test_a_trip_during_a_reload_keeps_its_story_and_its_file(tmp_path):
    with Site(tmp_path, WHOLE, count=3) as site:
        names = site.names
        site.sim.put("CAV03:FAULT:TRIP:CAUSE", "Arc")
        site.sim.put("LINAC:CASCADE:CAV03", 1)
        site.linac.wait("CAPTURE:TEXT", bool)
        reload(site, names[:2])
        assert list(saved_pulses(site.linac.wait("TRIP:FILE", bool))) == names
        assert site.linac.get("TRIP:FIRST") == "CAV03"
