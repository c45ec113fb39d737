"""Means and extremes over a few pulses."""

import math
import struct
from array import array
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import COLUMN, ESTIMATED, Diagnosis
from llrfdiag.estimator.rows import known_means

_COLUMNS, _WIDTH, _ONSET = len(COLUMN), 2 * len(COLUMN), COLUMN["loss_onset_s"]
_PHASES = [column for column, quantity in enumerate(ESTIMATED) if quantity.unit == "deg"]
# Within 90 degrees of 0, phases are averaged as any other numbers are.
_PLAIN_UP_TO_DEG = 90.0
_pack = struct.Struct(f"{_WIDTH}d").pack
_NO_VALUES = array("d", [math.nan] * _WIDTH)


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
    means, largest = known_means(rows)
    for column in _PHASES:
        if largest[column] > _PLAIN_UP_TO_DEG:
            means[column] = _mean(rows[:, column].tolist(), is_phase=True)
    return means


class Pulses:
    """The numbers of a run of pulses. In one array they take little room, and are averaged at once.

    It begins with these `diagnoses`.
    """

    __slots__ = ("_lossy", "_numbers", "_undecided", "last")

    def __init__(self, *diagnoses: Diagnosis) -> None:
        # For each pulse, its values and then its sigmas.
        self._numbers = array("d")
        # The last diagnosis, and the last with an onset together with the number of its row.
        self.last: Diagnosis | None = None
        self._lossy: tuple[int, Diagnosis] | None = None
        # By the number of the row.
        self._undecided: dict[int, Mapping[str, float]] = {}
        for diagnosis in diagnoses:
            self.add(diagnosis)

    def __len__(self) -> int:
        return len(self._numbers) // _WIDTH

    def add(self, diagnosis: Diagnosis) -> None:
        """Take the next pulse."""
        self.last, values = diagnosis, diagnosis.values
        if diagnosis.undecided:
            self._undecided[len(self)] = diagnosis.undecided
        if values[_ONSET] == values[_ONSET]:
            self._lossy = len(self), diagnosis
        self._numbers.frombytes(_pack(*(values + diagnosis.sigmas)))

    def add_row(self, row: bytes) -> None:
        """Take a pulse with no onset and nothing undecided. The caller keeps `last` up to date."""
        self._numbers.frombytes(row[: 8 * _WIDTH])

    def skip(self) -> None:
        """Take a pulse that has no values."""
        self._numbers += _NO_VALUES

    def extend(self, later: "Pulses", first: int = 0) -> None:
        """Take the pulses that followed, from the `first` of them."""
        self.last = later.last or self.last
        if later._undecided or later._lossy:
            shift = len(self) - first
            kept = {row + shift: it for row, it in later._undecided.items() if row >= first}
            self._undecided |= kept
            if later._lossy and later._lossy[0] >= first:
                self._lossy = later._lossy[0] + shift, later._lossy[1]
        self._numbers += later._numbers[first * _WIDTH :] if first else later._numbers

    def values(self, key: str) -> "array[float]":
        """A quantity in each pulse, which is NaN where it is unknown or undecided."""
        return self._numbers[COLUMN[key] :: _WIDTH]

    def numbers(self, key: str) -> "array[float]":
        """As `values`, with the undecided ones."""
        found = self.values(key)
        for row, numbers in self._undecided.items():
            found[row] = numbers.get(key, found[row])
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
        last = self.last
        assert last is not None
        if len(self) == 1:
            return last
        rows = self.array()
        means, undecided = _column_means(rows), {}
        for key in {key for numbers in self._undecided.values() for key in numbers}:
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
        if self._lossy is None:
            return mean
        _, lossy = self._lossy
        return mean._replace(loss_onset_s=lossy.estimate("loss_onset_s"), loss_kind=lossy.loss_kind)

    def array(self) -> FloatArray:
        """A row for each pulse: its values, and then its sigmas."""
        return np.ndarray((len(self), _WIDTH), float, self._numbers.tobytes())


def mean_diagnosis(diagnoses: Iterable[Diagnosis]) -> Diagnosis:
    """As `Pulses.mean`."""
    return Pulses(*diagnoses).mean()


def statistics(values: Sequence[float], *, is_phase: bool) -> tuple[float, float, float]:
    """Mean, least and greatest of the known values; phases are ordered around their mean."""
    known = [value for value in values if value == value]
    if not known:
        return math.nan, math.nan, math.nan
    mean, least, greatest = _mean(known, is_phase), min(known), max(known)
    if is_phase and greatest - least > 180.0:
        least, *_, greatest = sorted(known, key=lambda value: _wrapped(value - mean))
    return mean, least, greatest
