"""The demo, and a linac, for Phoebus and JCA to connect to."""

import contextlib
import shutil
import time
from typing import NamedTuple

import numpy as np
import yaml

from benchmarks.forecast import wander
from llrfdiag.cli import main
from llrfdiag.ioc.history.database import Database, history_path
from llrfdiag.ioc.history.week import NAMES, WEEK
from tests.opi.sites import BEAM_LIMITS, DEMO, FOUR_CHANNELS, write_config
from tests.support import Client, free_port, llrfdiag
from tests.support.processes import ROOT

# Slow enough for one machine to simulate, diagnose and display all 48 stations.
_LINAC_HZ = 5
_FOUR_HZ = 20
CREEP_DEG = 0.6
EAST = [f"CAV{number}" for number in range(19, 25)]


class Live(NamedTuple):
    client: Client
    ports: list[int]


@contextlib.contextmanager
def demo():
    """`llrfdiag demo`, once every cavity is diagnosed."""
    port = free_port()
    ports = [port, port + 2]
    with llrfdiag("demo", "--port", port) as process, Client(*ports) as client:
        try:
            for index in range(4):
                client.wait(f"LLRF:CAV{index + 1:02}:STATE", "Running", timeout=300)
            yield Live(client, ports)
        finally:
            process.stop()


def remember_a_week(state_dir, cavity, creep_deg=0.0, reference=False):
    """Store a healthy week, which ends in so much forward drift, at 0.1 degrees an hour."""
    minutes, now = wander(int(cavity[-2:]), WEEK), int(time.time() // 60)
    ages = np.arange(WEEK, 0, -1)
    minutes["forward_drift_deg"] += np.maximum(creep_deg - 0.1 * ages / 60, 0)
    if not reference:
        minutes["reference_drift_deg"] = np.full(WEEK, np.nan)
    rows = np.transpose([minutes.get(name, np.zeros(WEEK)) for name in NAMES])
    database = Database(history_path(state_dir, cavity))
    for age, means in zip(ages, rows.tolist(), strict=True):
        database.put_minute(now - int(age), means)
    database.write()


@contextlib.contextmanager
def four_stations(folder):
    """The demo's cavities, slower and a week old, and the IOC's process.

    CAV03 has no reference input, and limits for a beam that it lacks. CAV04 has crept.
    """
    source, port = ports = [free_port(), free_port()]
    names = [f"CAV{index + 1:02}" for index in range(4)]
    for name in names:
        remember_a_week(folder / "state", name, CREEP_DEG * (name == "CAV04"), name != "CAV03")
    cavities = {name: {} for name in names} | {"CAV03": {"inputs": {"reference": None}}}
    cavities["CAV03"]["limits"] = BEAM_LIMITS
    groups = yaml.safe_load(DEMO.read_text()).get("linac")
    config = write_config(folder, cavities, linac=groups, repetition_hz=_FOUR_HZ)
    options = ("--linac", config, "--rate", _FOUR_HZ, "--imperfect", "--noise", 1e-3)
    with (
        llrfdiag("sim", "--port", source, *options, "--compare", "LLRF:", sources=[port]),
        Client(*ports) as client,
    ):
        for name in names:
            client.put(f"SIM:{name}:BEAM:SHARE", 0.5 * (name != "CAV03"))
        with llrfdiag("run", config, "--port", port, sources=[source]) as ioc:
            for name in names:
                client.wait(f"LLRF:{name}:STATE", "Running", timeout=300)
            client.put("SIM:CAV04:FAULT:FWD_DRIFT", CREEP_DEG)
            yield Live(client, ports), ioc


@contextlib.contextmanager
def superconducting(folder):
    """The example's superconducting cavity, exported to folder/screens."""
    source, port = ports = [free_port(), free_port()]
    config = shutil.copy(ROOT / "examples" / "superconducting.yaml", folder)
    assert main(["export", config, str(folder / "screens")]) == 0
    options = ("--superconducting", "--imperfect", "--noise", 1e-3, "--compare", "LLRF:")
    with (
        llrfdiag("sim", "--port", source, *options, sources=[port]),
        llrfdiag("run", config, "--port", port, sources=[source]),
        Client(*ports) as client,
    ):
        client.wait("LLRF:CAV01:STATE", "Running", timeout=300)
        yield Live(client, ports)


@contextlib.contextmanager
def linac(folder, prefix, aged=False):
    """48 cavities in two shards, exported to folder/screens. Also gives the processes.

    The third of them is the linac's own.
    """
    keys = {"repetition_hz": _LINAC_HZ, "confirm_pulses": 2, "inputs": FOUR_CHANNELS}
    groups = {"east": {"shares": "rack", "cavities": EAST}}
    config = write_config(folder, 48, prefix, {"groups": groups}, limits=BEAM_LIMITS, **keys)
    assert main(["export", str(config), str(folder / "screens"), "--shards", "2"]) == 0
    for index in range(48 * aged):
        remember_a_week(folder / "state", f"CAV{index + 1:02}", CREEP_DEG * (index == 29))
    source, *ports, own = (free_port() for _ in range(4))
    with contextlib.ExitStack() as stack:
        start = stack.enter_context
        start(llrfdiag("sim", "--port", source, "--linac", config, "--rate", _LINAC_HZ))
        shards = [
            start(
                llrfdiag("run", config, "--port", port, "--shard", f"{k}/2", sources=[source, own])
            )
            for k, port in enumerate(ports, 1)
        ]
        shards.append(start(llrfdiag("run", config, "--port", own, "--linac", sources=ports)))
        client = start(Client(source, *ports, own))
        for index in range(48):
            client.wait(f"{prefix}CAV{index + 1:02}:STATE", "Running", timeout=300)
        yield Live(client, [source, *ports, own]), shards
