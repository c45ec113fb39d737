"""Runs `calibrate` for the stations, in a process of its own when there are many to do.

A fit gives up the GIL at every step of numpy, and in a large IOC libca's threads take it thousands
of times a second. On a thread, it then spends most of its time waiting to get the GIL back.
"""

import gc
import logging
import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import calibrate
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.pulse import Pulse

_log = logging.getLogger(__name__)


class Fitter:
    """For one thread, which does the fit itself if there is no process or that has failed."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def start_process(self) -> None:
        """It is given this process's `sys.path`, and so runs the same code."""
        # Before it has that path, a file in the working folder must not shadow a module.
        os.environ["PYTHONSAFEPATH"] = "1"
        # multiprocessing tidies up after an IOC that stops during the fits, and need not say so.
        os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        try:
            # A fork would inherit the IOC's sockets and locks, but not the threads that hold them.
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin)
            # Ctrl-C is for the IOC. The process inherits the mask as its first task starts it.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            # Otherwise each full collection walks all of numba's objects.
            self._pool.submit(gc.freeze)
        except (OSError, NotImplementedError) as error:
            _log.warning("calibrating without a process for it, which is slower: %s", error)
            self.stop_process()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def stop_process(self) -> None:
        """Give its memory back."""
        pool, self._pool = self._pool, None
        if pool:
            pool.shutdown(wait=False)

    def calibrate(self, cavity: Cavity, pulses: list[Pulse]) -> Calibration:
        """As the estimator's `calibrate`."""
        try:
            if self._pool:
                return self._pool.submit(calibrate, cavity, pulses).result()
        except BrokenExecutor:
            _log.warning("the calibrating process has ended, so the IOC does its work")
            self.stop_process()
        return calibrate(cavity, pulses)


def _begin() -> None:
    threading.Thread(target=_end_with_the_ioc, daemon=True).start()


def _end_with_the_ioc() -> None:
    if ioc := multiprocessing.parent_process():
        ioc.join()
        os._exit(0)
