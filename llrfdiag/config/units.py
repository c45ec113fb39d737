"""Quantities as people write them, such as `0.4 us` or `402.5 MHz`."""

import math
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal, DecimalException
from typing import NamedTuple

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,_+-].*)")
# Letter case is free where it cannot change the meaning. Here it can, by a factor of 10^9.
_MILLI_OR_MEGA = {
    "mhz": ("MHz", "Mhz"),
    "ms": ("ms", "mS"),
    "msec": ("msec", "mSec"),
    "mrad": ("mrad", "mRad"),
}


def split(text: str) -> tuple[str, str]:
    """The number and the unit, which is "" if the text has none."""
    found = _QUANTITY.fullmatch(text.strip())
    if not found or re.fullmatch(r"[eE][-+]?\d*", found[2]):
        return text, ""
    return found[1], found[2]


def _spelling(unit: str) -> str:
    # Keyboards have two signs for micro, and two that are used for degrees.
    unit = unit.replace("\N{MASCULINE ORDINAL INDICATOR}", "\N{DEGREE SIGN}")
    return unicodedata.normalize("NFKC", unit).replace("\N{GREEK SMALL LETTER MU}", "u").lower()


class Dimension(NamedTuple):
    """A kind of quantity. `sizes` holds each unit in lower case, in the unit of the keys' names."""

    name: str
    usual: str
    sizes: Mapping[str, float]

    @property
    def units(self) -> list[str]:
        """The usual units, that of the keys' names first for a time or a frequency."""
        return re.split(", | or ", self.usual)

    def convert(self, number: str, unit: str) -> float:
        """The value in the keys' own unit. Raises ValueError for a unit of another kind."""
        spelling, given = _spelling(unit), f"{number} {unit}"
        if "\N{REPLACEMENT CHARACTER}" in unit:
            raise ValueError("its unit is not in UTF-8; save the file so, or write us or deg")
        if spelling not in self.sizes:
            other = next((kind.name for kind in _KINDS if spelling in kind.sizes), "")
            found = f"{given!r} is {other}" if other else f"{unit!r} is not a unit of that"
            raise ValueError(f"expected {self.name} in {self.usual}, but {found}")
        if (clear := _MILLI_OR_MEGA.get(spelling)) and unit not in clear:
            raise ValueError(f"m is milli and M is mega; did you mean '{number} {clear[0]}'?")
        try:
            # In decimal, so that 0.4 us is the very same number as 0.4e-6.
            return float(Decimal(number) * Decimal(repr(self.sizes[spelling])))
        except DecimalException:
            raise ValueError(f"expected a finite number, not {given!r}") from None


_PARTS = {"": 1, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
TIME = Dimension(
    "a time",
    "s, ms, us or ns",
    {prefix + unit: size for prefix, size in _PARTS.items() for unit in ("s", "sec")},
)
FREQUENCY = Dimension(
    "a frequency", "Hz, kHz, MHz or GHz", {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
)
ANGLE = Dimension(
    "an angle",
    "deg, rad or mrad",
    dict.fromkeys(("deg", "degree", "degrees", "\N{DEGREE SIGN}"), 1.0)
    | {"rad": math.degrees(1), "mrad": math.degrees(1e-3)},
)
GAIN = Dimension("a gain", "dB", {"db": 1})
SHARE = Dimension("a percentage", "%", {"%": 1, "percent": 1})
DISK = Dimension(
    "a size on disk",
    "kB, MB, GB or TB",
    {"kb": 1e-3, "mb": 1, "gb": 1e3, "tb": 1e6, "mib": 2**20 / 1e6, "gib": 2**30 / 1e6},
)
_KINDS = (TIME, FREQUENCY, ANGLE, GAIN, SHARE, DISK)
