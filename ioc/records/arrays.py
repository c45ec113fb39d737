"""Waveform records: arrays of numbers, and long text."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from llrfdiag.ioc.records import elements
from llrfdiag.ioc.records.fields import Field, menu
from llrfdiag.ioc.records.record import Record

_FTVL = (
    *("STRING", "CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG"),
    *("INT64", "UINT64", "FLOAT", "DOUBLE", "ENUM"),
)
# For each type of number: its kind of element, and its state of FTVL.
_KINDS = {
    "int16": (elements.SHORT, "SHORT"),
    "int32": (elements.LONG, "LONG"),
    "float32": (elements.FLOAT, "FLOAT"),
    "float64": (elements.DOUBLE, "DOUBLE"),
}


def characters(text: str, length: int) -> NDArray[np.uint8]:
    """A text as a terminated array of at most `length` bytes."""
    return np.frombuffer(elements.cut(text, length - 1) + b"\0", np.uint8)


class _Array(Record):
    types: ClassVar[tuple[str, ...]] = ("waveform",)
    _ftvl = "CHAR"

    def fields(self) -> Mapping[str, Field]:
        return {
            **super().fields(),
            **self.display_fields(),
            "NELM": (self.length, elements.LONG, ()),
            "NORD": (len(self.served()), elements.LONG, ()),
            "FTVL": menu(_FTVL.index(self._ftvl), _FTVL),
        }


class Waveform(_Array):
    """A read-only array. What is posted is not copied, so it must not change afterwards."""

    def __init__(
        self,
        name: str,
        description: str,
        length: int,
        dtype: DTypeLike = np.float64,
        precision: int = 3,
        refresh: Callable[[], object] | None = None,
        **more: Any,
    ) -> None:
        self.blank = np.empty(0, dtype)
        super().__init__(name, description, precision=precision, **more)
        self.kind, self._ftvl = _KINDS[np.dtype(dtype).name]
        self.refresh = refresh
        self._length = length

    @property
    def length(self) -> int:
        """NELM. A client learns it only as it connects, so a change makes watchers reconnect."""
        return self._length

    @length.setter
    def length(self, length: int) -> None:
        if length != self._length:
            self._length = length
            for monitor in self.monitors:
                monitor.disconnect()

    def differ(self, value: Any, last: Any, deadband: float) -> bool:
        return True

    def served(self) -> NDArray[Any]:
        return np.asarray(self.value)[: self._length]


class Text(_Array):
    """A text too long for a string record, served as an array of characters."""

    types = ("waveform", "waveform")
    kind = elements.CHAR
    blank = ""

    def __init__(self, name: str, description: str, length: int = 1024, **more: Any) -> None:
        super().__init__(name, description, **more)
        self.length = length

    def served(self) -> NDArray[np.uint8]:
        return characters(self.value, self.length)

    def parse(self, written: list[Any]) -> str:
        """Clients write strings, or the bytes of one."""
        if all(isinstance(each, str) for each in written):
            text = " ".join(filter(None, written))
        elif all(isinstance(each, int) and -128 <= each < 256 for each in written):
            encoded = bytes(each % 256 for each in written).partition(b"\0")[0]
            text = encoded.decode(errors="replace")
        else:
            raise ValueError("it is not text")
        if len(text.encode()) >= self.length:
            raise ValueError(f"it holds at most {self.length - 1} bytes")
        return text


class StringTable(Record):
    """Rows of strings under named columns. Only PV Access can carry it."""

    types = ("table",)
    kind = elements.STRING

    def __init__(self, name: str, description: str, columns: Sequence[str]) -> None:
        super().__init__(name, description, value=())
        self.columns = columns
