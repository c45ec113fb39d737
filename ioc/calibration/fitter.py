"""Runs the stations' fits in processes of their own, so that they cost no cavity a pulse.

On a thread, a fit and the event loop would spend their time waiting for each other's GIL. The
processes are forks of the IOC, and so have its compiled code and share most of its memory.
"""

import importlib
import logging
import os
import pickle
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import TypeVar, cast

from llrfdiag.ioc.heap import trim_heap
from llrfdiag.processes import Fork

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
# On a core that they share, the IOC gets three times a fit's time.
_NICENESS = 5
# An IOC that does not catch up in this time is behind without the fits too, so they stop waiting.
_PATIENCE_S = 1.0
# A process gives its memory back when it has had no fit for so long.
_IDLE_S = 1.0


class Fitter:
    """Any thread may ask for a fit, and does it itself if no process is left.

    A fit begins when `caught_up` is set, which says that no pulses are waiting.
    """

    def __init__(self, caught_up: threading.Event | None = None) -> None:
        self._caught_up, self._waiting_helps = caught_up, True
        self._idle: list[Fork] = []
        self._count = 0
        self._freed, self._here = threading.Condition(), threading.Lock()

    @property
    def on_thread(self) -> bool:
        """Whether a fit is running in this process."""
        return self._here.locked()

    def start(self, processes: int) -> None:
        """Call it while no other thread is in the estimator."""
        try:
            for _ in range(processes):
                self._idle.append(Fork(_serve))
                self._count += 1
        except OSError as error:
            _log.warning("cannot start a process for calibrations: %s", error)

    def keep(self, processes: int) -> None:
        """End all but so many, each when its fit is done."""
        while self._count > processes and (process := self._take()):
            self._drop(process)

    def run(self, fit: Callable[..., _Result], *arguments: object) -> _Result:
        """What a module's function returns or raises for these arguments."""
        while process := self._take():
            if self._caught_up:
                self._waiting_helps = self._caught_up.wait(_PATIENCE_S * self._waiting_helps)
            try:
                # `send` uses an older protocol, which copies each pulse once more.
                process.pipe.send_bytes(pickle.dumps((fit, arguments), pickle.HIGHEST_PROTOCOL))
                outcome = process.pipe.recv()
            except (EOFError, OSError):
                _log.warning("a calibrating process has ended")
                self._drop(process)
                continue
            except Exception as error:
                outcome = error
            with self._freed:
                self._idle.append(process)
                self._freed.notify()
            if isinstance(outcome, Exception):
                raise outcome
            return cast(_Result, outcome)
        with self._here:
            return fit(*arguments)

    def _take(self) -> Fork | None:
        with self._freed:
            self._freed.wait_for(lambda: self._idle or not self._count)
            return self._idle.pop() if self._idle else None

    def _drop(self, process: Fork) -> None:
        with self._freed:
            self._count -= 1
            self._freed.notify_all()
        process.pipe.close()
        process.wait()


def _serve(pipe: Connection) -> None:
    os.nice(_NICENESS)
    # A first fit would wait for this, and its pulses are still being gathered.
    importlib.import_module("scipy.optimize")
    while True:
        if not pipe.poll(_IDLE_S):
            trim_heap()
        pipe.send(_outcome(*pipe.recv()))


def _outcome(fit: Callable[..., object], arguments: tuple[object, ...]) -> object:
    try:
        return fit(*arguments)
    except Exception as error:
        # The traceback itself does not pass through the pipe.
        error.add_note(traceback.format_exc())
        return error
