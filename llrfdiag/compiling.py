"""Has a second core compile the later stages, while a command compiles the earlier ones.

The command then finds them on disk. If it gets to one first, it compiles that itself.
"""

import contextlib
import logging
import os
import threading
from multiprocessing.connection import Connection

from llrfdiag.estimator import notices
from llrfdiag.processes import Fork, usable_cores


def use_second_core() -> None:
    """From the moment that anything has to be compiled, if there is such a core."""
    if usable_cores() > 1:
        notices.before_compiling[:] = [_start]


def compile_later_stages() -> None:
    """The early stages stay interpreted in this process, which is then of no other use."""
    from llrfdiag.estimator.analyzer import warm_up
    from llrfdiag.estimator.jit import interpret
    from llrfdiag.estimator.stages import reference, screening, spurs, waves
    from llrfdiag.estimator.stages.fits import coupler, decay, smooth

    # What every command needs first. It is about half of what a calibration needs.
    interpret(screening, reference, spurs, waves, coupler, decay, smooth)
    warm_up(compiled=False)


def _start() -> None:
    with contextlib.suppress(OSError):
        threading.Thread(target=Fork(_work).wait, daemon=True).start()


def _work(pipe: Connection) -> None:
    def end_with_the_command() -> None:
        pipe.poll(None)
        os._exit(0)

    threading.Thread(target=end_with_the_command, daemon=True).start()
    logging.disable()
    compile_later_stages()
