"""A raw pulse, or a batch of them: its channels by name, in one block of samples."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.channels import AWAITED, CHANNELS, MEASURED
from llrfdiag.estimator.model import DRIVE, ComplexArray, IntArray


@dataclass(slots=True, eq=False)
class Pulse:
    """`samples` is C-contiguous complex128 [channel, sample], or [pulse, channel, sample].

    `names` says which channel each row is. They are in the order of `CHANNELS`, so the model's
    rows, from `PICKUP` to `DRIVE`, are always the same. A channel that the station lacks has none.
    """

    samples: ComplexArray
    names: tuple[str, ...]

    @staticmethod
    def of(pulse: "PulseLike") -> "Pulse":
        """A pulse as it is, or an array with the first of `CHANNELS`, as the simulator gives."""
        if isinstance(pulse, Pulse):
            return pulse
        samples = np.require(pulse, np.complex128, ("C", "W"))
        if samples.ndim != 2 or not len(MEASURED) <= len(samples) <= len(CHANNELS):
            counts = f"{len(MEASURED)} to {len(CHANNELS)}"
            raise ValueError(f"a pulse is {counts} channels by its samples, not {samples.shape}")
        return Pulse(samples, CHANNELS[: len(samples)])

    @staticmethod
    def batch(pulses: Sequence["Pulse"]) -> "Pulse":
        """One block for pulses of the same channels, each cut to the length of the shortest."""
        length = min(pulse.length for pulse in pulses)
        return pulses[0].holding(np.array([pulse.samples[:, :length] for pulse in pulses]))

    def each(self) -> list["Pulse"]:
        """The pulses of a batch."""
        return list(map(self.holding, self.samples))

    def holding(self, samples: ComplexArray) -> "Pulse":
        """The same channels with other samples."""
        return Pulse(samples, self.names)

    @property
    def length(self) -> int:
        """The number of samples in each channel."""
        return int(self.samples.shape[-1])

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> ComplexArray:
        return self.samples[..., self.names.index(name), :]

    def get(self, name: str) -> ComplexArray | None:
        """A view of a channel [sample] or [pulse, sample], or None if the station lacks it."""
        return self[name] if name in self.names else None

    def items(self) -> Iterator[tuple[str, ComplexArray]]:
        """Each channel with its name."""
        return ((name, self[name]) for name in self.names)

    @property
    def measured(self) -> "Pulse":
        """The channels that every station has."""
        return self._first(MEASURED)

    @property
    def awaited(self) -> "Pulse":
        """Without the auxiliary channels: what the model reads."""
        return self._first(AWAITED if AWAITED[DRIVE] in self.names else MEASURED)

    def _first(self, names: tuple[str, ...]) -> "Pulse":
        if len(names) == len(self.names):
            return self
        return Pulse(np.ascontiguousarray(self.samples[..., : len(names), :]), names)


class Series(NamedTuple):
    """Consecutive pulses of one length, as a recording holds them: by channel.

    Each of `waves` is [pulse, sample], and may be a view of the recording's own array.
    """

    waves: Sequence[NDArray[Any]]
    names: tuple[str, ...]

    @staticmethod
    def of(pulse: Pulse) -> "Series":
        """One pulse alone."""
        return Series(list(pulse.samples[:, None]), pulse.names)

    def pulse(self, index: int) -> Pulse:
        """A copy of one of them."""
        return Pulse(np.array([wave[index] for wave in self.waves], np.complex128), self.names)


PulseLike = Pulse | ComplexArray


@functools.cache
def rows_of(names: tuple[str, ...]) -> IntArray:
    """For compiled code: the row of each of `CHANNELS` in a pulse of these names, or -1."""
    return np.array([names.index(name) if name in names else -1 for name in CHANNELS])
