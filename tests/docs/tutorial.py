"""Types a page's commands into one shell, as its reader does.

Each `sh` block is a step. A `text` block that comes right after it, with no other block between,
is what the step must print. Blocks of other kinds, such as `console` and `yaml`, are only read.
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import sysconfig
import time
from typing import NamedTuple

from tests.support import free_port, wait_for
from tests.support.processes import LOOPBACK, ROOT

NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e-\d+)?")
_DONE = "shell is done with status"


class Step(NamedTuple):
    """A block of commands, and the output that the page shows before the next."""

    commands: str
    shown: str


def steps(page, replace=None):
    """The steps of a page under docs/, such as "how-to/deploy.md", without the installation.

    `replace` maps words of the page to the test's own, such as a port or a server's address. The
    ports 5064 and 5066 become free ones, unless it names them.
    """
    text = (ROOT / "docs" / page).read_text()
    words = {"5064": free_port(), "5066": free_port()} | (replace or {})
    either = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    text = re.sub(rf"(?<!\w)(?:{either})(?!\w)", lambda word: str(words[word[0]]), text)
    blocks = re.findall(r"^( *)```(\w*)\n(.*?)^\1```", text, re.DOTALL | re.MULTILINE)
    # A block in a list is indented.
    blocks = [(kind, re.sub(rf"(?m)^{indent}", "", block)) for indent, kind, block in blocks]
    return [
        Step(block, shown if following == "text" else "")
        for (kind, block), (following, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=True)
        if kind == "sh" and "pip install" not in block
    ]


def shows(shown, output):
    """Whether the page's lines come in the output, in order. `...` stands for any text.

    Numbers are compared by the test, where they matter: their last digits follow the estimator.
    Which live pulse an arc hits is chance, and in some the estimator rightly names only a loss.
    """
    output = output.replace("a loss of loaded Q from", "an arc at").replace("arc or quench", "arc")
    output = output.replace("It may be a quench, an arc or the coupler: inspect", "Inspect")
    lines = (" ".join(NUMBER.sub("#", line).split()) for line in output.splitlines())
    for line in shown.splitlines():
        parts = (" ".join(part.split()) for part in NUMBER.sub("#", line).split("..."))
        pattern = re.compile(".*".join(map(re.escape, parts)))
        if line != "..." and not any(map(pattern.fullmatch, lines)):
            return False
    return True


def follow(run, page_steps, *, repeat=("caproto-get",), failing=()):
    """Runs steps in a `shell`, and returns what each printed.

        with shell(tmp_path) as run:
            outputs = follow(run, steps("how-to/after-a-trip.md"))

    A step that begins with one of `repeat` only looks, so it is repeated until it shows what the
    page does. One that holds one of `failing` must end with an error, and no other may.
    """
    assert page_steps
    outputs = []

    def works(step):
        status, outputs[-1] = run(step.commands)
        fails = any(words in step.commands for words in failing)
        return bool(status) == fails and shows(step.shown, outputs[-1])

    for step in page_steps:
        outputs.append("")

        def told(step=step):
            return f"{step.commands}\nThe page shows:\n{step.shown}\nIt printed:\n{outputs[-1]}"

        if step.commands.startswith(tuple(repeat)):
            wait_for(lambda step=step: works(step) or time.sleep(1), 90, told)
        else:
            assert works(step), told()
    return outputs


@contextlib.contextmanager
def shell(folder, env=None):
    """A function that runs commands, and returns their exit status and all that they print.

    The status is that of the last command that failed. `env` adds to the loopback environment.
    """
    launcher = folder / "bin" / "llrfdiag"
    launcher.parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m llrfdiag "$@"\n')
    launcher.chmod(0o755)
    path = [str(launcher.parent), sysconfig.get_path("scripts"), os.environ["PATH"]]
    ours = {"PATH": os.pathsep.join(path), "PYTHONPATH": str(ROOT)}
    env = os.environ | LOOPBACK | ours | (env or {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        ["bash"], cwd=folder, env=env, text=True, start_new_session=True, **pipes
    ) as child:
        print("trap 'failed=$?' ERR", file=child.stdin)

        def run(commands):
            print(f"failed=0\n{commands}\necho {_DONE} $failed", file=child.stdin, flush=True)
            output = ""
            for line in child.stdout:
                printed, done, status = line.partition(_DONE)
                output += printed
                if done:
                    return int(status), output
            raise AssertionError(f"the shell has ended: {output}")

        try:
            yield run
        finally:
            # The shell's own group, with whatever it left in the background.
            os.killpg(child.pid, signal.SIGKILL)
