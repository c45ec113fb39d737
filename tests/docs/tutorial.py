"""Types the tutorial's commands into one shell, as its reader does."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import sysconfig
from typing import NamedTuple

from tests.support import free_port
from tests.support.processes import LOOPBACK, ROOT

_DONE = "shell is done with status"


class Step(NamedTuple):
    """A block of commands, and the output that the page shows before the next."""

    commands: str
    shown: str


def steps():
    """All but the installation. The two ports are replaced with free ones, and nothing else is."""
    page = (ROOT / "docs" / "tutorial.md").read_text()
    for port in ("5064", "5066"):
        page = re.sub(rf"\b{port}\b", str(free_port()), page)
    found = []
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        found.append(Step(block, "") if kind == "sh" else found.pop()._replace(shown=block))
    assert "pip install" in found[0].commands
    return found[1:]


@contextlib.contextmanager
def shell(folder):
    """A function that runs commands, and returns their exit status and all that they print."""
    launcher = folder / "bin" / "llrfdiag"
    launcher.parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m llrfdiag "$@"\n')
    launcher.chmod(0o755)
    path = [str(launcher.parent), sysconfig.get_path("scripts"), os.environ["PATH"]]
    env = os.environ | LOOPBACK | {"PATH": os.pathsep.join(path), "PYTHONPATH": str(ROOT)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        ["sh"], cwd=folder, env=env, text=True, start_new_session=True, **pipes
    ) as child:

        def run(commands):
            print(f"{commands}echo {_DONE} $?", file=child.stdin, flush=True)
            output = ""
            for line in child.stdout:
                if line.startswith(_DONE):
                    return int(line.removeprefix(_DONE)), output
                output += line
            raise AssertionError(f"the shell has ended: {output}")

        try:
            yield run
        finally:
            # The shell's own group, with whatever it left in the background.
            os.killpg(child.pid, signal.SIGKILL)
