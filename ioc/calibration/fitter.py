"""Runs `calibrate` for the stations, in a process of its own when there are many to do.

A fit gives up the GIL at every step of numpy, and in a large IOC libca's threads take it thousands
of times a second. On a thread, it then spends most of its time waiting to get the GIL back.
"""

import contextlib
import gc
import logging
import os
import pickle
import subprocess
import sys

from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.calibration.procedure import CalibrationError, calibrate
from llrfdiag.estimator.model import Cavity, ComplexArray

__all__ = ["Fitter"]

_log = logging.getLogger(__name__)


class Fitter:
    """For one thread, which does the fit itself if there is no process or that has failed."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start_process(self) -> None:
        """It ends when its input closes, and so never outlives the IOC by more than one fit."""
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                # It must run the same code as this process, however that was found.
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                # Ctrl-C is for the IOC.
                start_new_session=True,
            )
        except OSError as error:
            _log.warning("calibrating without a process for it, which is slower: %s", error)

    def stop_process(self) -> None:
        """Give its memory back."""
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()

    def calibrate(self, cavity: Cavity, pulses: list[ComplexArray]) -> Calibration:
        """As the estimator's `calibrate`."""
        outcome = self._ask(cavity, pulses)
        if isinstance(outcome, CalibrationError):
            raise outcome
        return outcome or calibrate(cavity, pulses)

    def _ask(
        self, cavity: Cavity, pulses: list[ComplexArray]
    ) -> Calibration | CalibrationError | None:
        if not (self._process and self._process.stdin and self._process.stdout):
            return None
        try:
            # In one piece, since each write has to win the GIL back.
            self._process.stdin.write(pickle.dumps((cavity, pulses), pickle.HIGHEST_PROTOCOL))
            self._process.stdin.flush()
            outcome: Calibration | CalibrationError | None = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            _log.warning("the calibrating process has ended (%r), so the IOC does its work", error)
            self.stop_process()
            return None
        return outcome


def _serve() -> None:
    # As in the IOC: otherwise each full collection walks all of numba's objects.
    gc.freeze()
    with contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        while True:
            cavity, pulses = pickle.load(sys.stdin.buffer)
            outcome: Calibration | CalibrationError | None
            try:
                outcome = calibrate(cavity, pulses)
            except CalibrationError as error:
                outcome = error
            except Exception:
                # A fault of ours. The IOC meets it again, and logs it with the cavity's name.
                outcome = None
            pickle.dump(outcome, sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
    # If the IOC has gone, flushing at exit would only complain of it.
    os._exit(0)
