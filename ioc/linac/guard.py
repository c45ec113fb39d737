"""Keeps an error of ours in one part of the linac's work from stopping the others."""

import logging
import math
import time

from llrfdiag.estimator.linac.layout import LINAC
from llrfdiag.ioc.station import LOG_ERRORS_EVERY_S

_log = logging.getLogger(__name__)
INTERNAL_ERROR = "internal error, see the IOC's log"


class Guard:
    """What `with guard:` raises is logged, though not each time, and goes no further."""

    def __init__(self) -> None:
        self._logged_s = -math.inf

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        if not isinstance(error, Exception):
            return False
        if time.monotonic() > self._logged_s + LOG_ERRORS_EVERY_S:
            self._logged_s = time.monotonic()
            _log.error("%s: internal error", LINAC, exc_info=error)
        return True
