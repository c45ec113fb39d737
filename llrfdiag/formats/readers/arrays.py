"""What the readers share: finding a name, and stepping through [pulses, samples] variables."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrfdiag.bounds import MAX_NESTING, MAX_UNSTREAMED_BYTES
from llrfdiag.config.inputs import column_of, is_static
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import MAX_SAMPLES
from llrfdiag.formats.readers.times import TimeStep, is_time, unit_in

Array = NDArray[Any]

# A packed variable holds I and Q of every channel.
_MAX_VALUES = 2 * len(CHANNELS) * MAX_SAMPLES
# So many values of a variable are read at once.
_BLOCK_VALUES = 250_000
# For a file without chunks. These are still in the processor's cache when they are analysed.
STREAMED_VALUES = 64_000


class ContentError(Exception):
    """What is wrong in a file, and the line if it has lines. The caller adds the file's name."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


class PulseReader(Protocol):
    """An open pulse file."""

    def names(self) -> list[str]:
        """Some of what it holds, to suggest in a message."""

    def has(self, name: str) -> bool:
        """Whether it holds that name."""

    def select(self, names: Sequence[str]) -> None:
        """Say which names make a pulse. If some may lack one, all then give only whole pulses."""

    def pulses(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        """For each pulse, one waveform for each name, which may be a marked `Source`."""

    def blocks(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        """As `pulses`, but several at a time: for each name, an array [pulses, values]."""

    def integers(self, name: str) -> Iterator[int] | None:
        """A variable that has one number for each pulse, if it is there."""

    def shape(self, name: str) -> tuple[int, int] | None:
        """How many pulses a name holds and how many values each has, if that is known unread."""

    def time_step(self, pulses: int | None, samples: range) -> TimeStep | None:
        """The step of a time axis for that many pulses of about that length, if there is one."""


class Variable(NamedTuple):
    """An array that is not read yet.

    `read(n, spans)` takes it as n rows of equal length, and gives each span of them [rows, values].
    The spans follow each other from the first row. `at_once` values are a good amount for one.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, Iterable[slice]], Iterator[Array]]
    at_once: int = _BLOCK_VALUES

    def most_rows(self, count: int) -> int:
        """For one span, if it is taken as `count` rows."""
        return max(1, self.at_once * count // math.prod(self.shape))

    def blocks(self, count: int) -> Iterator[Array]:
        """All of it, taken as `count` rows."""
        return self.read(count, _spans(count, self.most_rows(count)))


def _spans(count: int, most: int) -> Iterator[slice]:
    """They start with one row and double, since many a caller wants only the first pulse."""
    start = 0
    while start < count:
        yield slice(start, start := min(count, start + min(most, start + 1)))


def in_memory(array: Array) -> Variable:
    """The variable for an array that is already read."""
    return Variable(
        array.shape,
        array.dtype,
        lambda count, spans: map(array.reshape(count, -1).__getitem__, spans),
    )


def check_unstreamed(name: str, size_bytes: int, remedy: str) -> None:
    """Refuse a variable that must be read whole and is too large for that."""
    if size_bytes > MAX_UNSTREAMED_BYTES:
        raise ContentError(f"{name} is past the limit of {MAX_UNSTREAMED_BYTES} bytes; {remedy}")


def matlab_object(name: str, kind: str) -> ContentError:
    """The error for a string, datetime, table or other object where numbers should be."""
    return ContentError(
        f"{name} is a MATLAB {kind}, which is not read; save its numbers as plain arrays"
    )


def find_name(name: str, names: Iterable[str]) -> str | None:
    """The name as the file spells it, which may be in another letter case."""
    alike = [each for each in names if each.strip().lower() == name.lower()]
    if name in alike:
        return name
    if len(alike) > 1:
        raise ContentError(f"{name!r} could be any of {', '.join(map(repr, alike))}")
    return alike[0] if alike else None


def split_name(name: str, separator: str) -> list[str]:
    """The steps to a variable inside groups or structs."""
    steps = [step for step in name.split(separator) if step]
    if len(steps) > MAX_NESTING:
        raise ContentError(f"{name} is nested deeper than the limit of {MAX_NESTING} levels")
    return steps


def _column(name: str, variable: Variable, column: int) -> Variable:
    """One column of [samples, cavities] or [pulses, samples, cavities], as [pulses, samples]."""
    shape = variable.shape
    if len(shape) not in (2, 3) or shape[-1] > shape[-2]:
        raise ContentError(
            f"{name} has shape {list(shape)}, but column needs [samples, cavities] or "
            "[pulses, samples, cavities]"
        )
    *_, samples, columns = shape
    if column >= columns:
        raise ContentError(
            f"{name} has no column {column}: its {columns} columns are numbered from 0, "
            "one less than in MATLAB"
        )
    if samples * columns > _MAX_VALUES:
        raise ContentError(
            f"{name} has {samples * columns} values a pulse; the limit is {_MAX_VALUES}"
        )
    return Variable(
        (math.prod(shape[:-2]), samples),
        variable.dtype,
        lambda count, spans: (block[:, column::columns] for block in variable.read(count, spans)),
        variable.at_once // columns,
    )


def _pulse_count(name: str, variable: Variable) -> int:
    shape = variable.shape
    if variable.dtype.kind not in "iufc":
        raise ContentError(f"{name} does not hold numbers (its type is {variable.dtype})")
    if len(shape) not in (1, 2):
        hint = "; if it is [pulses, samples, cavities], choose one with column" * (len(shape) == 3)
        raise ContentError(
            f"{name} has shape {list(shape)}, not [pulses, samples] or [samples]{hint}"
        )
    if min(shape) < 1:
        raise ContentError(f"{name} is empty")
    # A column vector is one pulse.
    count, values = (1, shape[0]) if shape[1:] in ((), (1,)) else shape
    if values > _MAX_VALUES:
        raise ContentError(
            f"{name} has {values} values a pulse; the limit is {MAX_SAMPLES} samples"
        )
    return count


class ArrayReader:
    """A `PulseReader` for any file of named arrays."""

    def variable(self, name: str) -> Variable | None:
        raise NotImplementedError

    def names(self) -> list[str]:
        raise NotImplementedError

    def has(self, name: str) -> bool:
        return self.variable(name) is not None

    def select(self, names: Sequence[str]) -> None:
        """In a finished file, each has every pulse."""

    def pulses(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        return (pulse for block in self.blocks(names) for pulse in zip(*block, strict=True))

    def blocks(self, names: Sequence[str]) -> Iterator[Sequence[Array]]:
        variables = [self._selected(name) for name in names]
        counts = [_pulse_count(*each) for each in zip(names, variables, strict=True)]
        streams, most = [], max(counts)
        rows = min(
            variable.most_rows(most)
            for variable, count in zip(variables, counts, strict=True)
            if count == most
        )
        for name, variable, count in zip(names, variables, counts, strict=True):
            if count == most:
                streams.append(variable.read(most, _spans(most, rows)))
            elif count == 1 and is_static(name):
                (row,) = variable.blocks(1)
                repeated = np.broadcast_to(row, (most, row.size))
                streams.append(map(repeated.__getitem__, _spans(most, rows)))
            else:
                listed = ", ".join(f"{n} {c}" for n, c in zip(names, counts, strict=True))
                hint = "; if one drive serves them all, name it under inputs with static: true"
                raise ContentError(f"unequal numbers of pulses: {listed}{hint * (count == 1)}")
        return map(_complete, zip(*streams, strict=True))

    def shape(self, name: str) -> tuple[int, int]:
        variable = self._selected(name)
        count = _pulse_count(name, variable)
        return count, math.prod(variable.shape) // count

    def time_step(self, pulses: int | None, samples: range) -> TimeStep | None:
        for name in self.names():
            own = name.replace(".", "/").rpartition("/")[2]
            # What cannot be read as times is something else of that name.
            with contextlib.suppress(ContentError):
                if not is_time(own) or (variable := self._selected(name)).dtype.kind == "c":
                    continue
                rows, length = self.shape(name)
                # One time for each pulse is no axis.
                if length in samples and rows * length != pulses:
                    times = next(variable.blocks(rows))[0]
                    return TimeStep.of(name, unit_in(own), times.astype(np.float64))
        return None

    def _selected(self, name: str) -> Variable:
        variable, column = self.variable(name), column_of(name)
        if variable is None:
            raise ContentError(f"has no {name!r}")
        return variable if column is None else _column(name, variable, column)

    def integers(self, name: str) -> Iterator[int] | None:
        variable = self.variable(name)
        if variable is None:
            return None
        count = max(variable.shape, default=1)
        if variable.dtype.kind not in "iuf" or np.prod(variable.shape) != count or not count:
            raise ContentError(f"{name} must be one number for each pulse")
        blocks = (block.ravel().tolist() for block in variable.blocks(count))
        values = itertools.chain.from_iterable(blocks)
        return values if variable.dtype.kind == "i" else (_integer(name, it) for it in values)


def _complete(blocks: Sequence[Array]) -> list[Array]:
    """A variable that is cut short gives the rows that it has, before its error."""
    count = min(map(len, blocks))
    return [block[:count] for block in blocks]


def _integer(name: str, value: Any) -> int:
    if not abs(value) < 2**63:
        raise ContentError(f"{name} holds {value}")
    return int(value)


class MemoryReader(ArrayReader):
    """Arrays that a Python caller hands over."""

    def __init__(self, arrays: Mapping[str, ArrayLike]) -> None:
        self._arrays = arrays

    def names(self) -> list[str]:
        return list(self._arrays)

    def variable(self, name: str) -> Variable | None:
        found = find_name(name, self._arrays)
        return None if found is None else in_memory(np.asarray(self._arrays[found]))
