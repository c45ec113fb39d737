"""The demo, and a linac, for Phoebus and JCA to connect to."""

import contextlib
from typing import NamedTuple

from llrfdiag.cli import main
from tests.opi.sites import write_config
from tests.support import Client, free_port, llrfdiag

# Slow enough for one machine to simulate, diagnose and display all 48 stations.
_LINAC_HZ = 5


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


@contextlib.contextmanager
def one_station(folder):
    """The demo's first cavity alone, which leaves a small machine more time for Phoebus."""
    source, port = ports = [free_port(), free_port()]
    options = ("--imperfect", "--noise", 1e-3, "--compare", "LLRF:")
    with (
        llrfdiag("sim", "--port", source, *options, sources=[port]),
        llrfdiag("run", write_config(folder, 1), "--port", port, sources=[source]),
        Client(*ports) as client,
    ):
        client.wait("LLRF:CAV01:STATE", "Running", timeout=300)
        yield Live(client, ports)


@contextlib.contextmanager
def linac(folder, prefix):
    """48 cavities in two shards, exported to folder/screens. Also gives the shards' processes."""
    config = write_config(folder, 48, prefix, repetition_hz=_LINAC_HZ, confirm_pulses=2)
    assert main(["export", str(config), str(folder / "screens"), "--shards", "2"]) == 0
    source, *ports = (free_port() for _ in range(3))
    with contextlib.ExitStack() as stack:
        start = stack.enter_context
        start(llrfdiag("sim", "--port", source, "--cavities", 48, "--rate", _LINAC_HZ))
        shards = [
            start(llrfdiag("run", config, "--port", port, "--shard", f"{k}/2", sources=[source]))
            for k, port in enumerate(ports, 1)
        ]
        client = start(Client(source, *ports))
        for index in range(48):
            client.wait(f"{prefix}CAV{index + 1:02}:STATE", "Running", timeout=300)
        yield Live(client, [source, *ports]), shards
