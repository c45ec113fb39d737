"""An ordinary pulse's result as compiled code writes it: one row of numbers."""

import math
import struct
from collections.abc import Collection, Mapping

import numpy as np

from llrfdiag.estimator.jit import compiled_exactly
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import COLUMN, Notes
from llrfdiag.estimator.stages.onset.finder import NOT_SEARCHED, PRESUMED

# It has the values, their sigmas, the `Notes` and then each `Reason.key`, from these places on.
SIGMAS = len(COLUMN)
NOTES = 2 * SIGMAS
KEYS = NOTES + len(Notes._fields)
WIDTH = KEYS + len(COLUMN)
# This reads the keys as one string of bytes.
ROW = struct.Struct(f"{KEYS}d{8 * len(COLUMN)}s")
NOTE_COLUMNS = {name: NOTES + k for k, name in enumerate(Notes._fields)}
REASON_COLUMNS = range(KEYS, WIDTH)
# An open interval. This one holds no number, and so leaves only NaN.
Interval = tuple[float, float]
UNKNOWN: Interval = (math.inf, -math.inf)
_WHY_NO_ONSET, _UNSEARCHED = KEYS + COLUMN["loss_onset_s"], (NOT_SEARCHED.key, PRESUMED.key)


@compiled_exactly
def _holds(bounds: FloatArray, row: FloatArray) -> bool:
    for column in range(KEYS):
        number, floor, ceiling, known = (
            row[column],
            bounds[0, column],
            bounds[1, column],
            bounds[2, column],
        )
        if number <= floor or number >= ceiling or (known and math.isnan(number)):
            return False
    return bool(row[_WHY_NO_ONSET] != _UNSEARCHED[0] and row[_WHY_NO_ONSET] != _UNSEARCHED[1])


class RowRange:
    """The rows that need no search for an onset, and whose numbers lie in these intervals.

    `intervals` are by the key of a value or the name of a note, and `widest` sigmas by the key.
    Any number may be NaN instead, but for the values that must be `known`.
    """

    def __init__(
        self, intervals: Mapping[str, Interval], widest: Mapping[str, float], known: Collection[str]
    ) -> None:
        # Nothing is at or past NaN.
        self._bounds = bounds = np.full((3, KEYS), math.nan)
        for name, interval in intervals.items():
            bounds[:2, COLUMN[name] if name in COLUMN else NOTE_COLUMNS[name]] = interval
        for key, sigma in widest.items():
            bounds[1, SIGMAS + COLUMN[key]] = sigma
        bounds[2] = 0
        bounds[2, [COLUMN[key] for key in known]] = 1

    def holds(self, row: FloatArray) -> bool:
        """Whether this is one of them."""
        return _holds(self._bounds, row)


@compiled_exactly
def _means(rows: FloatArray, found: FloatArray) -> None:
    means, largest = found[0], found[1]
    for column in range(means.size):
        total, count, largest[column] = 0.0, 0, 0.0
        for number in rows[:, column]:
            if not math.isnan(number):
                total, count = total + number, count + 1
                largest[column] = max(largest[column], abs(number))
        means[column] = total / count


def known_means(rows: FloatArray) -> tuple[list[float], list[float]]:
    """In each column of [pulse, column]: the mean of the known numbers, and their largest size.

    numpy would give up the GIL for this, and takes a dozen calls.
    """
    found = np.empty((2, rows.shape[1]))
    _means(rows, found)
    means, largest = found.tolist()
    return means, largest
