"""Commands in processes that are forked from one which has already loaded llrfdiag.

A new interpreter spends seconds on imports and on numba's cache, which is most of a short test.
A forked command has its own process, environment, signals and exit status all the same. Use
`llrfdiag` from `processes` to test how a command starts or ends, or to measure it.
"""

import functools
import multiprocessing
import os
import subprocess
import sys

from tests.support.processes import Process, llrfdiag

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded", __name__])


def _run(patch, arguments, stdout, stderr, cwd, env):
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    for stream, path in ((sys.stdout, stdout), (sys.stderr, stderr)):
        with open(path, "wb") as file:
            os.dup2(file.fileno(), stream.fileno())
        stream.reconfigure(line_buffering=True)
    # A command may start processes, which a daemon may not.
    multiprocessing.current_process().daemon = False
    exec(patch, {})
    from llrfdiag.cli import main

    sys.exit(main(arguments))


class _Child:
    """As much of `subprocess.Popen` as `Process` uses."""

    def __init__(self, patch, arguments, stdout, stderr, cwd, env):
        self._arguments = arguments
        given = (patch, arguments, stdout.name, stderr.name, cwd or os.getcwd(), env)
        self._process = _CONTEXT.Process(target=_run, args=given, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        if self.poll() is None:
            self._process.kill()


def forked(*arguments, patch="", **options):
    """Start a command of ours, without the wait for its libraries.

    `patch` is code that it runs first, though after the imports.
    """
    if "PYTEST_VERSION" not in os.environ:
        # The benchmarks share the tests' rigs, and measure what a user's process takes.
        return llrfdiag(*arguments, patch=patch, **options)
    return Process(arguments, start=functools.partial(_Child, patch), **options)


def forked_module(name, **options):
    """As `python -m name`, for a program of the tests that would otherwise load the simulator."""
    program = f"import runpy\nrunpy.run_module({name!r}, run_name='__main__')\nraise SystemExit"
    return forked(name, patch=program, **options)
