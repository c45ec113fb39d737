"""The demo's processes, which never leave loopback and never outlive it."""

import contextlib
import ctypes
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from llrfdiag.errors import UserError

_PR_SET_PDEATHSIG = 1
_GRACE_S = 3


def loopback(*ports: int) -> dict[str, str]:
    """The variables that keep clients and servers on this host, whatever they were before."""
    return {
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{port}" for port in ports),
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
        "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
    }


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


class Child:
    """One of our commands, with its log in a file."""

    def __init__(self, role: str, arguments: list[str], folder: Path) -> None:
        self._role, self._log = role, folder / f"{arguments[0]}.log"
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "llrfdiag", *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # Ctrl-C is for the demo alone, which then stops its children in good order.
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )

    def logged(self, text: str) -> bool:
        """Whether its log holds that text."""
        return text.encode() in self._log.read_bytes()

    def check(self) -> None:
        """Raise, with its last words, if it has ended."""
        if (status := self.process.poll()) is not None:
            words = self._log.read_text(errors="replace").splitlines()[-12:]
            raise UserError("\n  ".join([f"the {self._role} ended with status {status}", *words]))


@contextlib.contextmanager
def running(commands: dict[str, list[str]], folder: Path) -> Iterator[list[Child]]:
    """Start each command, by its role, and stop them all on the way out."""
    children: list[Child] = []
    try:
        for role, arguments in commands.items():
            children.append(Child(role, arguments, folder))
        yield children
    finally:
        for child in children:
            child.process.terminate()
        for child in children:
            try:
                child.process.wait(_GRACE_S)
            except subprocess.TimeoutExpired:
                child.process.kill()
                child.process.wait()
