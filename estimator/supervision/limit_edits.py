"""Limits that are written one field at a time, and so pass through sets that cannot be in force."""

import itertools
from collections.abc import Mapping

from llrfdiag.estimator.supervision.limit_alarm import check_band
from llrfdiag.estimator.supervision.limits import Band


class OutOfOrderError(ValueError):
    """A limit that a change of the others can make right."""

    def __init__(self, limit: float) -> None:
        super().__init__(
            "the limits must keep the order LOLO <= LOW < HIGH <= HIHI. "
            "It takes effect once the other limits allow it"
        )
        self.limit = limit


def check_field(key: str, field: str, limit: float) -> None:
    """Raise ValueError for a limit that no other limits could make right. `field` is a `Band`'s."""
    # A drift is zero when calibrated; only a cavity may be detuned on purpose.
    if key != "detuning_hz" and not (limit < 0 if field in ("lolo", "low") else limit > 0):
        raise ValueError("the calibrated state must lie between LOW and HIGH")


def with_write(band: Band, field: str, limit: float, waiting: Mapping[str, float]) -> Band:
    """The band with this write, and with as many of the `waiting` ones as keep it in order.

    Those are earlier writes, by field, that were out of order when they came. Each of a set's four
    fields is thus either in force or waiting, and the last to be written puts all in force.
    Raises OutOfOrderError if this write is out of order whichever of them it takes.
    """
    others = [pair for pair in waiting.items() if pair[0] != field]
    for count in range(len(others), -1, -1):
        for taken in itertools.combinations(others, count):
            new = band._replace(**dict(taken), **{field: limit})
            if new.lolo <= new.low < new.high <= new.hihi:
                check_band(new)
                return new
    raise OutOfOrderError(limit)
