"""The demo as a newcomer runs it."""

import re
import signal
import socket
from itertools import pairwise
from statistics import fmean

import psutil
import pytest
from rich.console import Console

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.notices import CANNOT_CACHE
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.supervision.limits import faults, judge, symmetric_limits
from llrfdiag.hwsim.demo import view
from llrfdiag.hwsim.demo.client import Row
from llrfdiag.hwsim.demo.tour import LINAC_STOPS, STOPS, Tour
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from llrfdiag.ioc.pvs import simulator as pvs
from tests.support import Client, free_port, llrfdiag, wait_for

pytestmark = pytest.mark.slow


def free_pair():
    while True:
        port = free_port()
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port + 2))
            except OSError:
                continue
        return port


def demo(tmp_path, port, *options, **env):
    return llrfdiag(
        "demo", "--port", port, *options, cwd=tmp_path, env={"TMPDIR": str(tmp_path), **env}
    )


def children(process):
    wait_for(lambda: "To connect" in process.stdout, 90)
    found = psutil.Process(process.pid).children()
    assert len(found) == 2
    return found


def ended(child):
    try:
        return child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_truths_are_of_the_same_pulses(client):
    names = ("LLRF:CAV03:DETUNING:MEAN", "SIM:CAV03:MATCHED:DETUNING:MEAN")
    pulses = client.monitor("SIM:CAV03:TRUE:DETUNING")
    means, matched = map(client.monitor, names)

    def seconds():
        """The IOC's posts, in pairs, with the truth that has the stamp of the second."""
        truths = {each.time_ns: each.value for each in list(matched) if not each.severity}
        return [
            (before.time_ns, mean.time_ns, truths[mean.time_ns])
            for before, mean in pairwise(list(means))
            if mean.time_ns in truths and before.time_ns >= pulses[0].time_ns
        ]

    wait_for(lambda: pulses and len(seconds()) >= 3)
    for after_ns, until_ns, truth in seconds():
        covered = [each.value for each in list(pulses) if after_ns < each.time_ns <= until_ns]
        assert truth == pytest.approx(fmean(covered))


def test_diagnoses_a_fault_as_it_says_and_plays_the_tour(tmp_path):
    port = free_pair()
    # Another loopback address, which the demo must override as it would any other.
    elsewhere = {"EPICS_CAS_INTF_ADDR_LIST": "127.0.0.2", "EPICS_CA_ADDR_LIST": "127.0.0.2"}
    with demo(tmp_path, port, "--tour", **elsewhere) as process, Client(port, port + 2) as client:
        started = children(process)
        wait_for(lambda: "about to begin" in process.stdout, 170)
        assert_truths_are_of_the_same_pulses(client)
        wait_for(lambda: re.search("CAV01 Running.*fault: Cavity detuning", process.stdout), 60)
        wait_for(
            lambda: re.search(
                r"estimate detuning +\S+\d Hz.*\n +true +detuning +\S+\d Hz", process.stdout
            )
        )
        assert f"127.0.0.1:{port} 127.0.0.1:{port + 2}" in process.stdout
        listening = {
            each.laddr
            for child in started
            for each in child.net_connections()
            if each.status == "LISTEN"
        }
        assert listening == {("127.0.0.1", port), ("127.0.0.1", port + 2)}

        name, value = re.search(r"put.* (SIM:\S+) (\S+)", process.stdout).groups()
        client.put(name.replace("CAV01", "CAV02"), float(value))
        client.wait("LLRF:CAV02:FAULT", "Receiver chain")
        wait_for(lambda: re.search("CAV02 Running.*fault: Receiver chain", process.stdout))

        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
        assert all(map(ended, started))
        assert "Traceback" not in process.stderr
        lines = (process.stdout + process.stderr).splitlines()
        # A path is not broken, however long.
        assert [line for line in lines if len(line) > 80 and "/" not in line] == []
    assert not list(tmp_path.iterdir())


def test_passes_on_a_compile_notice_once_and_ends_after_its_duration(tmp_path):
    with demo(tmp_path, free_pair(), "--duration", 0) as process:
        children(process)
        # Written for the children, which would take minutes to earn it, clear of their own lines.
        for log in tmp_path.glob("*/*.log"):
            with log.open("r+") as stream:
                stream.seek(10_000)
                stream.write(CANNOT_CACHE)
        assert process.wait(170) == 0
        assert process.stderr.count(view.wrapped(CANNOT_CACHE)) == 1
        assert "CAV04 Running" in process.stdout


@pytest.mark.parametrize("victim", ["child", "demo", "term"])
def test_nothing_outlives_a_death(tmp_path, victim):
    with demo(tmp_path, free_pair()) as process:
        started = children(process)
        if victim == "child":
            started[0].kill()
            assert process.wait() == 2
            assert "ended with status -9" in process.stderr
        elif victim == "term":
            assert process.stop() == 0
        else:
            process.kill()
        wait_for(lambda: all(map(ended, started)))


def test_a_busy_port_is_refused(tmp_path):
    port = free_pair()
    with socket.create_server(("127.0.0.1", port + 2)), demo(tmp_path, port) as process:
        assert process.wait() == 2
        assert f"port {port + 2}" in process.stderr


def test_the_tour_shows_every_location_and_leaves_the_station_healthy():
    station = SimulatedStation(hardware=IMPERFECT, noise=1e-3, reference=True)
    calibration = calibrate(PAPER_CAVITY, [station.next_pulse()[0] for _ in range(64)])
    analyzer, keys = Analyzer(PAPER_CAVITY, calibration), {pv.suffix: pv.key for pv in pvs.FAULTS}
    actions = {"FAULT:ARC": station.arc, "FAULT:CLEAR": station.clear}

    def put(name, value):
        suffix = name.removeprefix("SIM:CAV01:")
        if suffix in keys:
            station.inject(**{keys[suffix]: value})
        elif suffix in actions:
            actions[suffix]()
        else:
            assert suffix in ("LLRF:CAV01:FAULT:RESET", "FAULT:STOP:PICKUP")
        return True

    tour, seen = Tour(put, "LLRF:", ["CAV01"]), []
    tour.advance(0.0)
    for move in range(2 * len(STOPS)):
        tour.advance(100.0 * (move + 1))
        assert len(tour.caption) <= 80
        limits = symmetric_limits(25e3)
        seen.append(faults(judge(analyzer.analyze(station.next_pulse()[0]), limits), limits))
    singles = [[it] for it in (*Location, Location.LOADED_Q) if it is not Location.BEAM_PHASE]
    assert seen[::2] == [*singles, list(Location)[:3], []]
    assert not any(seen[1::2])


@pytest.mark.timeout(900)
def test_the_tour_ends_with_what_the_ioc_says_of_the_linac(tmp_path):
    port = free_pair()
    with demo(tmp_path, port, "--tour") as process, Client(port, port + 2) as client:
        wait_for(lambda: "The tour is over." in process.stdout, 800)
        captions = re.findall("^Tour .*", process.stdout, re.MULTILINE)
        assert all(any(it.endswith(stop.title) for it in captions) for stop in LINAC_STOPS)
        shown = " ".join(process.stdout.split())
        before, rack, _, step, _, cascade, _ = re.split(r"Tour \d+/\d+, linac", shown)
        assert "Common cause" not in before + step + cascade
        assert "Last trip" not in before.partition("one pulse arcs")[0]
        assert re.search("Common cause: Receiver .* CAV02.* the rack of group east", rack)
        assert not re.search("fault: (?!None)", rack)
        assert re.search("Beam phase: .* deg at CAV03, and downstream at CAV04", step)
        assert re.search("CAV04 Running, \\d+ pulses, fault: Beam phase", step)
        assert "Last trip: CAV03 went first: arc" in cascade
        assert client.get("LLRF:LINAC:TRIP:FIRST") == "CAV03"
        for name in ("CAV01", "CAV02", "CAV03", "CAV04"):
            assert client.get(f"LLRF:{name}:TRIPS") == 1
            client.wait(f"LLRF:{name}:STATE", "Running")
            client.wait(f"LLRF:{name}:FAULT", "None")


def test_the_table_fits_a_small_terminal():
    values = [-12345.6, None, -123.456]
    row = Row(
        "CAV01",
        "Disconnected",
        "Reflected monitor",
        "Reflected monitor",
        2,
        "[/x]",
        10**9,
        values,
        values,
        1234.0,
    )
    console = Console(width=80)
    with console.capture() as capture:
        console.print(view._table([row], {"Last trip": "[/y]"}, ""))
    assert re.search(
        r"CAV01 +Disconnected +-12346 +1234 +- +-123.46 +Reflected monitor", capture.get()
    )
    assert "first: Reflected monitor" in capture.get()
    assert "CAV01: [/x]" in capture.get()
    assert "Last trip: [/y]" in capture.get()
