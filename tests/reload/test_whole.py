"""Reloads of an IOC that has every cavity."""

import shutil
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from p4p.client.thread import Disconnected, RemoteError

from llrfdiag.ioc.history.database import LINAC_FOLDER
from llrfdiag.ioc.storage.folder import holder_of
from tests.pva.support import TIMEOUT_S, time_of
from tests.reload.rig import Rig
from tests.station.rig import IDENTITY, MINOR
from tests.station.test_hung_disk import NEVER_LOADED, SHORT_WAITS, hang
from tests.support import Process, Refused, wait_for
from tests.support.processes import PATIENCE_S

BOTH = {"protocols": ["ca", "pva"]}
CHANGED = {"confirm_pulses": 7}


def pva_monitor(rig, context, name):
    updates = []
    request = "record[queueSize=1000,pipeline=true]"
    rig.enter_context(context.monitor(name, updates.append, request, notify_disconnect=True))
    wait_for(lambda: updates and not isinstance(updates[-1], Exception))
    return updates


def disconnections(updates):
    """A monitor begins with one."""
    return sum(isinstance(it, Disconnected) for it in updates[1:])


def test_cavities_come_go_and_change_and_the_untouched_one_loses_nothing(tmp_path):
    cavities = {"A": IDENTITY, "B": {}, "C": {}}
    with Rig(tmp_path, cavities, publish_hz="every_pulse", **BOTH) as rig:
        ioc = rig.start()
        a, b, c, d, linac = map(ioc.of, ("A", "B", "C", "D", "LINAC"))
        pva = ioc.pva()
        over_ca = a.monitor("DETUNING")
        over_pva = {it: pva_monitor(rig, pva, f"T:{it}:DETUNING") for it in "ABC"}
        with rig.playing(ioc):
            b.running(), c.running()
            b.put("DETUNING.HIGH", 1234)
            calibrated = b.get("CAL:TIME")
            groups = {"groups": {"east": {"shares": "rack", "cavities": ["A", "D"]}}}
            rig.write({"D": {}, "A": IDENTITY, "B": CHANGED}, linac=groups)
            ioc.own.put("RELOAD", 1)

            text = ioc.own.read("RELOAD:TEXT")
            assert "Added D. Restarted B (confirm_pulses). Removed C." in text.value
            assert "'tester' at 127.0.0.1" in text.value and not text.severity
            assert (b.get("CAL:TIME"), b.get("DETUNING.HIGH")) == (calibrated, 1234)
            assert not c.exists("STATE") and not holder_of(tmp_path / "state" / "C")
            assert [it.kind for it in rig.events("C", "reload", "stopped")] == ["reload", "stopped"]
            b.running(), d.running()
            wait_for(lambda: [rig.source.subscribers(it) for it in "ABCD"] == [1, 1, 0, 1])
            wait_for(lambda: disconnections(over_pva["B"]) and "value" in over_pva["B"][-1])
            assert isinstance(over_pva["C"][-1], Disconnected)
            assert pva.get("T:D:CAL:TIME", timeout=TIMEOUT_S).value == d.get("CAL:TIME")
            linac.wait("MISSING", 0)
            assert rig.wait_events(LINAC_FOLDER, "reload")[0].cavities == ("D", "B", "C")

        stamps = rig.source.stamps
        a.wait("PULSES", len(stamps))
        wait_for(lambda: time_of(over_pva["A"][-1]) >= stamps[-1] <= over_ca[-1].time_ns)
        assert set(stamps) <= {it.time_ns for it in over_ca}
        assert not disconnections(over_pva["A"]) and a.get("REJECTED") == 0
        assert not rig.events("A", "reload", "stopped")
        assert ioc.stop() == 0 and "Traceback" not in ioc.stderr


def test_a_mistake_changes_nothing_and_says_why(tmp_path):
    more = {"A": CHANGED, "B": {}}
    mistakes = {
        "confirm_pulse": lambda: rig.write({**more, "C": {"confirm_pulse": 3}}),
        "no such calibration file": lambda: rig.write({**more, "C": {"calibration": "c.json"}}),
        "up to 40 letters": lambda: rig.write({**more, "C" * 41: {}}),
        "two PVs would be named T:A:ALARM:": lambda: rig.write({**more, "A:ALARM": {}}),
        "there is no folder": lambda: rig.write({"B": {"renamed_from": "Z"}}),
        "has no inputs": lambda: rig.write({**more, "C": {"inputs": None}}),
        # No name server is asked for a name with an empty label.
        "no address for 'console..lab'": lambda: rig.write(more, allow_writes=["console..lab"]),
        "prefix needs a restart": lambda: rig.write(more, prefix="U:"),
        "state_dir and captures": lambda: rig.write(more, state_dir="s", captures={"enabled": 0}),
        "D is in use by another IOC": lambda: rig.write({**more, "D": {}}),
        "ioc.yaml": lambda: rig.config.unlink(),
    }
    with Rig(tmp_path, "AD", **BOTH) as rig:
        rig.start("--only", "D", infix="D:IOC:").own.get("HEARTBEAT")
        rig.write("A")
        ioc = rig.start()
        ioc.own.get("HEARTBEAT")
        for words, make in mistakes.items():
            make()
            with pytest.raises(Refused):
                ioc.own.put("RELOAD", 1)
            text = ioc.own.read("RELOAD:TEXT")
            assert words in text.value and "nothing was changed" in text.value
            assert text.severity == MINOR
        with pytest.raises(RemoteError, match=r"ioc\.yaml"):
            ioc.pva().put("T:RELOAD", 1, wait=True, timeout=TIMEOUT_S)
        assert not ioc.of("B").exists("STATE") and not (tmp_path / "state" / "B").exists()

        rig.write("A")
        ioc.send_signal(signal.SIGUSR1)
        ioc.own.says("RELOAD:TEXT", "Reloaded by SIGUSR1. Nothing of this IOC has changed")
        assert not ioc.own.read("RELOAD:TEXT").severity
        events = rig.wait_events(LINAC_FOLDER, "reload", len(mistakes) + 2)
        assert [it.severity for it in events] == [1] * (len(mistakes) + 1) + [0]
        assert not rig.events("A", "stopped") and "Traceback" not in ioc.stderr


def test_allow_writes_takes_effect_for_clients_that_are_connected(tmp_path):
    with Rig(tmp_path, "A", allow_writes=False, **BOTH) as rig:
        ioc = rig.start(patch=NEVER_LOADED)
        a, pva = ioc.of("A"), ioc.pva()
        assert not a.writable("FAULT:RESET")
        with pytest.raises(RemoteError, match="allow_writes"):
            pva.put("T:A:FAULT:RESET", 1, timeout=TIMEOUT_S)
        rig.write("A", allow_writes={"operate": ["127.0.0.1"]})
        ioc.send_signal(signal.SIGUSR1)
        ioc.own.says("RELOAD:TEXT", "allow_writes is in force")
        assert a.writable("FAULT:RESET") and not a.writable("CAL:START")
        pva.put("T:A:FAULT:RESET", 1, timeout=TIMEOUT_S)
        rig.write("A")
        ioc.send_signal(signal.SIGUSR1)
        wait_for(lambda: not a.writable("FAULT:RESET"))
        with pytest.raises(Refused):
            a.put("FAULT:RESET", 1)


@pytest.mark.slow
@pytest.mark.parametrize("at_once", [True, False])
def test_a_renamed_cavity_goes_on_from_its_stored_state(tmp_path, at_once):
    inputs = {"inputs": {"packed": "SIM:B:PACKED"}}
    with Rig(tmp_path, {"A": {}, "B": inputs}) as rig:
        ioc = rig.start()
        old, new = ioc.of("B"), ioc.of("NEW")
        with rig.playing(ioc):
            old.running()
            old.put("DETUNING.HIGH", 1234)
            calibrated = old.get("CAL:TIME")
            if not at_once:
                rig.write({"A": {}, "NEW": inputs})
                ioc.own.put("RELOAD", 1)
                new.says("STATE:TEXT", "put renamed_from: B under NEW and reload")
            rig.write({"A": {}, "NEW": {"renamed_from": "B", **inputs}})
            ioc.own.put("RELOAD", 1)
            assert (new.get("CAL:TIME"), new.get("DETUNING.HIGH")) == (calibrated, 1234)
            new.running()
        rig.wait_events("NEW", "renamed")
        kinds = [it.kind for it in rig.events("NEW", "started", "stopped", "renamed")]
        assert kinds == ["started", "stopped", "started", "renamed"]
        assert not old.exists("STATE") and not (tmp_path / "state" / "B").exists()


# The signal comes as the file is first read. The analysis loads once another file exists.
STARTING = """
import os, signal, time
from llrfdiag.commands import run
from llrfdiag.ioc import scheduler
load, warm_up = run.load_config, scheduler.warm_up
run.load_config = lambda path: os.kill(os.getpid(), signal.SIGUSR1) or load(path)
def held():
    while not os.path.exists({!r}):
        time.sleep(0.02)
    warm_up()
scheduler.warm_up = held
"""


@pytest.mark.slow
def test_a_reload_during_the_start(tmp_path):
    with Rig(tmp_path, "AB") as rig:
        ioc = rig.start(patch=STARTING.format(str(flag := tmp_path / "go")))
        ioc.own.says("RELOAD:TEXT", "Reloaded by SIGUSR1")
        rig.write("AC")
        ioc.own.put("RELOAD", 1)
        assert "Starting" in ioc.of("C").get("STATE:TEXT")
        flag.touch()
        with rig.playing(ioc):
            ioc.of("C").running()
        assert [rig.source.subscribers(it) for it in "ABC"] == [1, 0, 1]


# The first reload is held, once it has read the file, until another file exists.
HELD = """
import os, time
from llrfdiag.ioc.reload import plan
load = plan.load_config
def held(path):
    config = load(path)
    open({0!r} + ".read", "w").close()
    while not os.path.exists({0!r}):
        time.sleep(0.02)
    return config
plan.load_config = held
"""


@pytest.mark.slow
def test_those_who_ask_during_a_reload_get_one_more(tmp_path):
    with Rig(tmp_path, "A") as rig, ThreadPoolExecutor() as pool:
        ioc = rig.start(patch=HELD.format(str(flag := tmp_path / "go")))
        ioc.own.get("RELOAD")
        rig.write("AB")
        first = pool.submit(ioc.own.put, "RELOAD", 1)
        wait_for(flag.with_suffix(".read").exists)
        rig.write("AC")
        ioc.own.press("RELOAD"), ioc.own.press("RELOAD")
        assert not first.done()
        flag.touch()
        first.result()
        ioc.own.wait("RELOAD", "Idle")
        events = rig.wait_events(LINAC_FOLDER, "reload", 2)
        assert [it.cavities for it in events] == [("B",), ("C", "B")]


@pytest.mark.slow
def test_a_calibration_file_with_other_contents_restarts_its_cavity(tmp_path):
    with Rig(tmp_path, "AB") as rig:
        ioc, stored = rig.start(), tmp_path / "state" / "B" / "calibration.json"
        b = ioc.of("B")
        with rig.playing(ioc):
            b.running()
            wait_for(stored.exists)
            shutil.copy(stored, tmp_path / "first.json")
            first = b.get("CAL:TIME")
            b.put("CAL:START", 1)
            second = b.get("CAL:TIME")
        shutil.copy(stored, named := tmp_path / "named.json")
        rig.write({"A": {}, "B": {"calibration": named.name}})
        ioc.own.put("RELOAD", 1)
        named.touch()
        ioc.own.put("RELOAD", 1)
        assert "Nothing" in ioc.own.get("RELOAD:TEXT") and b.get("CAL:TIME") == second != first
        shutil.copy(tmp_path / "first.json", named)
        ioc.own.put("RELOAD", 1)
        assert "Restarted B (the calibration's file)" in ioc.own.get("RELOAD:TEXT")
        assert b.get("CAL:TIME") == first
        named.unlink()
        with pytest.raises(Refused):
            ioc.own.put("RELOAD", 1)


@pytest.mark.slow
def test_a_cavity_is_not_stopped_with_state_that_it_cannot_store(tmp_path):
    with Rig(tmp_path, "AB") as rig:
        ioc = rig.start()
        ioc.own.get("HEARTBEAT")
        (tmp_path / "state" / "B" / "limits.json").mkdir()
        with pytest.raises(Refused):
            ioc.of("B").put("DETUNING.HIGH", 1234)
        rig.write({"A": {}, "B": CHANGED})
        with pytest.raises(Refused):
            ioc.own.put("RELOAD", 1)
        assert "stopping B would lose the edited limits" in ioc.own.get("RELOAD:TEXT")


@pytest.mark.slow
def test_a_write_that_hangs_keeps_its_folder_from_the_next_owner(tmp_path):
    # The write is not yet known to hang when the reload begins.
    patch = SHORT_WAITS + "saver.DEADLINE_S = 1000"
    with Rig(tmp_path, "AB") as rig:
        ioc = rig.start(patch=patch)
        ioc.own.get("HEARTBEAT")
        pipe = hang(tmp_path / "state" / "B" / "limits.json")
        ioc.of("B").press("DETUNING.HIGH")
        rig.write({"A": {}, "B": CHANGED})
        ioc.own.put("RELOAD", 1)
        text = ioc.own.read("RELOAD:TEXT")
        assert "Not served yet: B" in text.value and text.severity == MINOR
        assert not ioc.of("B").exists("STATE")
        pipe.read_bytes()
        ioc.of("B").get("STATE")
        ioc.own.wait("RELOAD:TEXT", lambda it: "Not served" not in it)


# It prints each change of its connection, and ends once it is back and has a value.
LIBCA = """
import epics, time
seen = []
def note(conn, **_):
    seen.append(conn)
    print(conn, flush=True)
pv = epics.PV("T:B:DETUNING.HIGH", connection_callback=note)
while seen != [True, False, True]:
    time.sleep(0.05)
print(pv.get(timeout=60, use_monitor=False))
"""


@pytest.mark.slow
def test_libca_comes_back_by_itself(tmp_path):
    with Rig(tmp_path, "AB") as rig:
        ioc = rig.start()
        ioc.of("B").put("DETUNING.HIGH", 1234)
        with Process([sys.executable, "-c", LIBCA], sources=[ioc.port]) as watcher:
            wait_for(lambda: "True" in watcher.stdout)
            rig.write({"A": {}, "B": CHANGED})
            ioc.own.put("RELOAD", 1)
            assert watcher.wait() == 0
            assert watcher.stdout.split() == ["True", "False", "True", "1234.0"]


@pytest.mark.slow
def test_an_added_cavity_is_announced_by_beacons(tmp_path):
    with Rig(tmp_path, "A") as rig, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(PATIENCE_S)
        env = {"EPICS_CAS_BEACON_PORT": str(udp.getsockname()[1]), "EPICS_CAS_BEACON_PERIOD": "8e4"}
        ioc = rig.start(env=env)
        # Their distance doubles each time, so the last of these would otherwise come after hours.
        for cavities in ("AB", "AC", "AD", "AB"):
            rig.write(cavities)
            ioc.own.put("RELOAD", 1)
            assert all(udp.recv(100) for _ in range(5))


# It logs each station that is freed.
FREED = """
import sys, weakref
from llrfdiag.ioc import station
init = station.Station.__init__
def noted(self, *arguments):
    init(self, *arguments)
    weakref.finalize(self, print, "freed a station", file=sys.stderr)
station.Station.__init__ = noted
"""


@pytest.mark.slow
def test_many_reloads_leave_nothing_behind(tmp_path):
    def context(number):
        return {"context": {"own": f"ENV:{number}", "shared": "SIM:D:PACKED"}}

    with Rig(tmp_path, {"A": context("A"), "B": {}}, **BOTH) as rig:
        ioc, files = rig.start(patch=FREED), []
        pva_monitor(rig, ioc.pva(), "T:B:DETUNING")
        with rig.playing(ioc):
            for number in range(20):
                rig.write({"A": context("A"), "B": context(number)})
                ioc.own.put("RELOAD", 1)
                ioc.of("B").monitor("DETUNING")
                ioc.of("B").pass_pulses(2)
                files.append(psutil.Process(ioc.pid).num_fds())
            # Some of these were in their first calibration, and must have given up their turns.
            ioc.of("B").running()
        # The first is among the objects that are never collected, and the last may not be yet.
        assert ioc.stderr.count("freed a station") >= 17
        # Clients and files that are being written come and go. One left by each reload adds 10.
        wait_for(lambda: psutil.Process(ioc.pid).num_fds() <= max(files[:10]))
        wait_for(lambda: [rig.source.subscribers(it) for it in "AB"] == [1, 1])
        assert rig.source.subscribers("D") and "Traceback" not in ioc.stderr
        ioc.own.wait("CA_CONN_CNT", lambda count: count < 20)
