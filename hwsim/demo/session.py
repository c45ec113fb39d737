"""One run of the demo, from free ports to the last child's end."""

import contextlib
import math
import os
import signal
import socket
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path

from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.notices import CANNOT_CACHE, COMPILING
from llrfdiag.estimator.supervision.health import State
from llrfdiag.hwsim.demo.children import Child, loopback, running
from llrfdiag.hwsim.demo.client import DemoClient
from llrfdiag.hwsim.demo.tour import Tour
from llrfdiag.hwsim.demo.view import display, instructions, wrapped

_REFRESH_S = 0.25
_START_TIMEOUT_S = 300


def _require_free(port: int) -> None:
    """Checked first, or the demo would show, and its tour disturb, whoever has the port."""
    try:
        with (
            socket.create_server(("127.0.0.1", port)),
            socket.socket(type=socket.SOCK_DGRAM) as udp,
        ):
            udp.bind(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise UserError(f"cannot use port {port} ({cause}); choose another with --port") from None


def _compile_notice(children: list[Child]) -> str:
    """What either child has logged about compiling, if anything."""
    for notice in (CANNOT_CACHE, COMPILING):
        if any(child.logged(notice) for child in children):
            return notice
    return ""


def _watch(
    client: DemoClient,
    children: list[Child],
    tour: Tour | None,
    duration_s: float,
    signals: list[int],
) -> None:
    started, end_s = False, time.monotonic() + _START_TIMEOUT_S
    notice = ""
    with display() as show:
        while not signals and time.monotonic() < end_s:
            time.sleep(_REFRESH_S)
            for child in children:
                child.check()
            if not started and not notice and (notice := _compile_notice(children)):
                print(wrapped(notice), file=sys.stderr)
            if not (rows := client.rows()):
                continue
            if not started and all(row.state == State.RUNNING for row in rows):
                started, end_s = True, time.monotonic() + duration_s
            if started and tour:
                tour.advance(time.monotonic())
            show(rows, client.linac(), tour.caption if tour else "")
    if not started and not signals:
        raise UserError(f"the cavities were not all diagnosed within {_START_TIMEOUT_S} s")


def run_demo(port: int, duration_s: float = math.inf, tour: bool = False) -> None:
    """Run until a signal, or for a time from the first diagnosis. The simulator takes port + 2."""
    _require_free(port)
    _require_free(port + 2)
    os.environ.update(loopback(port, port + 2))
    # Only noted, so that a second Ctrl-C cannot cut the cleaning short.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda caught, _: signals.append(caught))

    with contextlib.ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="llrfdiag-demo-")))
        path = folder / "demo.yaml"
        path.write_bytes(files("llrfdiag.hwsim.demo").joinpath(path.name).read_bytes())
        config = load_config(path)
        cavities = list(config.cavities)
        stations = f"--linac {path.name} --imperfect --noise 1e-3"
        commands = {
            "simulator": f"sim --port {port + 2} {stations} --compare {config.prefix}",
            "diagnostics IOC": f"run {path.name} --port {port}",
        }
        children = cleanup.enter_context(
            running({role: line.split() for role, line in commands.items()}, folder)
        )
        print(instructions(os.environ["EPICS_CA_ADDR_LIST"]), flush=True)
        print(
            wrapped(f"Until the demo ends, its logs and captures are in {folder}"), file=sys.stderr
        )
        client = cleanup.enter_context(contextlib.closing(DemoClient(config.prefix, cavities)))
        guide = Tour(client.put, config.prefix, cavities) if tour else None
        _watch(client, children, guide, duration_s, signals)
