"""Means and extremes over a few pulses."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import COLUMN, ESTIMATED, Diagnosis

_COLUMNS, _ONSET = len(COLUMN), COLUMN["loss_onset_s"]
_PHASES = [column for column, quantity in enumerate(ESTIMATED) if quantity.unit == "deg"]
# Within 90 degrees of 0, phases are averaged as any other numbers are.
_PLAIN_UP_TO = np.array([90.0 if it in _PHASES else np.inf for it in range(2 * _COLUMNS)])
_ROW = struct.Struct(f"{2 * _COLUMNS}d")
_NO_VALUES = _ROW.pack(*[math.nan] * 2 * _COLUMNS)


def _wrapped(angle_deg: float) -> float:
    return (angle_deg + 180.0) % 360.0 - 180.0


def _mean(values: Sequence[float], is_phase: bool = False) -> float:
    total = sum(values)
    if total != total:
        values = [value for value in values if value == value]
        if not values:
            return math.nan
        total = sum(values)
    if is_phase and max(values) - min(values) > 180.0:
        angles = list(map(math.radians, values))
        return math.degrees(math.atan2(sum(map(math.sin, angles)), sum(map(math.cos, angles))))
    return total / len(values)


def _column_means(rows: FloatArray) -> list[float]:
    """The mean of the known numbers in each column of [pulse, column]."""
    means, unknown = np.add.reduce(rows) / len(rows), np.isnan(rows)
    # Most often all the pulses lack the same values.
    if np.count_nonzero(unknown) != len(rows) * np.count_nonzero(np.isnan(means)):
        counts = np.add.reduce(~unknown)
        means = np.add.reduce(np.where(unknown, 0.0, rows)) / np.where(counts, counts, np.nan)
    found: list[float] = means.tolist()
    if np.count_nonzero(np.abs(rows) > _PLAIN_UP_TO):
        for column in _PHASES:
            found[column] = _mean(rows[:, column].tolist(), is_phase=True)
    return found


def row_of(diagnosis: Diagnosis) -> bytes:
    """Its values and then its sigmas, for `Pulses.add`."""
    return _ROW.pack(*diagnosis.values, *diagnosis.sigmas)


class Pulses:
    """The numbers of a run of pulses. As bytes they take little room, and are averaged at once."""

    def __init__(self) -> None:
        self._rows: list[bytes] = []
        # The last pulse that was OK, and the last with an onset.
        self.last: Diagnosis | None = None
        self._lossy: Diagnosis | None = None
        # By the number of the row.
        self._undecided: dict[int, Mapping[str, float]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, diagnosis: Diagnosis, row: bytes) -> None:
        """Take a pulse that is OK, with its `row_of`."""
        self.last = diagnosis
        if diagnosis.undecided:
            self._undecided[len(self._rows)] = diagnosis.undecided
        if (onset_s := diagnosis.values[_ONSET]) == onset_s:
            self._lossy = diagnosis
        self._rows.append(row)

    def skip(self) -> None:
        """Take a pulse that has no values."""
        self._rows.append(_NO_VALUES)

    def values(self, key: str) -> list[float]:
        """A quantity in each pulse, which is NaN where it is unknown or undecided."""
        found: list[float] = self.array()[:, COLUMN[key]].tolist()
        return found

    def undecided(self, key: str) -> list[float]:
        """A quantity's number in each pulse that left it undecided."""
        return [numbers[key] for numbers in self._undecided.values() if key in numbers]

    def mean(self) -> Diagnosis:
        """The last diagnosis, with each value replaced by its mean over the pulses that know it.

        So is each sigma. Most of it is common to the pulses, and averaging does not make that
        smaller. The onset of a loss belongs to one pulse, so it is that of the last pulse with one.
        Undecided numbers are averaged apart, and only stand in for a value that no pulse decided.
        """
        last, lossy = self.last, self._lossy
        assert last is not None
        if len(self._rows) == 1:
            return last
        rows = self.array()
        means, undecided = _column_means(rows), {}
        for key in set[str]().union(*self._undecided.values()):
            column = COLUMN[key]
            if math.isnan(means[column]):
                undecided[key] = _mean(self.undecided(key), column in _PHASES)
            else:
                others = [row for row, numbers in self._undecided.items() if key in numbers]
                sigmas = np.delete(rows[:, _COLUMNS + column], others)
                means[_COLUMNS + column] = _mean(sigmas.tolist())
        mean = last._replace(
            values=tuple(means[:_COLUMNS]), sigmas=tuple(means[_COLUMNS:]), undecided=undecided
        )
        if lossy is None:
            return mean
        return mean._replace(loss_onset_s=lossy.estimate("loss_onset_s"), loss_kind=lossy.loss_kind)

    def array(self) -> FloatArray:
        """A row for each pulse: its values, and then its sigmas."""
        return np.ndarray((len(self._rows), 2 * _COLUMNS), float, b"".join(self._rows))


def mean_diagnosis(diagnoses: Iterable[Diagnosis]) -> Diagnosis:
    """As `Pulses.mean`."""
    pulses = Pulses()
    for diagnosis in diagnoses:
        pulses.add(diagnosis, row_of(diagnosis))
    return pulses.mean()


def statistics(values: Sequence[float], *, is_phase: bool) -> tuple[float, float, float]:
    """Mean, least and greatest of the known values; phases are ordered around their mean."""
    known = [value for value in values if value == value]
    if not known:
        return math.nan, math.nan, math.nan
    mean, least, greatest = _mean(known, is_phase), min(known), max(known)
    if is_phase and greatest - least > 180.0:
        least, *_, greatest = sorted(known, key=lambda value: _wrapped(value - mean))
    return mean, least, greatest
