"""A few pulses of a station as its PVs or variables hold them, before anything is known of them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.config import ChannelInput, Match

NO_PULSE = (
    "forward shows no pulse: RF is off, or continuous (CW), which is not supported. "
    "Take the data while RF is pulsing, or check the names of forward"
)


class Signal(NamedTuple):
    """A PV or a variable, with its array of each pulse. `unit` is what it says of itself."""

    name: str
    arrays: list[NDArray[Any]]
    unit: str = ""


@dataclass
class Sample:
    """`channels` has the one or two sources of each channel, in the order of a pulse's rows."""

    channels: dict[str, list[Signal]]
    # Keys of a channel that follow from how its arrays came, such as `static`.
    keys: dict[str, dict[str, Any]] = field(default_factory=dict)
    times_ns: list[int] = field(default_factory=list)
    # How live waveforms were told to be of one pulse, and what their timestamps showed.
    match: Match | None = None
    stamps: str = ""
    # By channel: keys of its form that the user has stated, such as ("amplitude",).
    stated: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # By channel: how the configuration's `defaults` read these same arrays.
    usual: dict[str, ChannelInput] = field(default_factory=dict)


def shows_rf(array: NDArray[Any]) -> bool:
    """Whether a waveform has a shape. Noise changes as much in two samples as it ever does."""
    values = np.nan_to_num(array.astype(np.complex128), posinf=0, neginf=0)
    # Every second value, since I and Q may be interleaved.
    return any(
        np.var(np.diff(half)) < np.var(half)
        for half in (values[::2], values[1::2])
        if len(half) > 2
    )
