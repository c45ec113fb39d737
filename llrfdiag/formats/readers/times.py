"""A file's own time axis: telling it by its name, and comparing its step with the sample period."""

import math
import re
from typing import NamedTuple, Self

import numpy as np

from llrfdiag.estimator.model import FloatArray

_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "\N{GREEK SMALL LETTER MU}": "u"}
_UNIT = rf"(?P<prefix>[munp]|{'|'.join(_PREFIXES)})?(s|secs?|seconds?)"
# Such as t, time_us, timeUs, Time (ms) and t/ns, or with a unit that we do not know in brackets.
_TIME = re.compile(rf"time[ _]?{_UNIT}|(t|time|times|timestamp)([ _/]+\w+| *[(\[].*[)\]])?")
# A period that is typed with three digits is still the same period.
_TOLERANCE = 0.01


def is_time(name: str) -> bool:
    """Whether a column or variable is named as a time axis is."""
    name = name.strip().casefold()
    # A plain word after it, as in t_cavity, may make it anything.
    return bool(_TIME.fullmatch(name)) and (not re.search(r"[ _]\w+$", name) or bool(unit_in(name)))


def unit_in(text: str) -> str | None:
    """The unit of time that ends a header, or that a cell under it gives: s, ms, us, ns or ps."""
    found = re.search(rf"(^|^time|[ _/(\[]){_UNIT}[)\]]?$", text.strip().casefold())
    # "times" is a plural, and not a time in seconds.
    if not found or found[0] == "times":
        return None
    prefix = found["prefix"] or ""
    return _PREFIXES.get(prefix, prefix) + "s"


class TimeStep(NamedTuple):
    """The mean step of a time axis, in its `unit`, which is None if the file does not give it."""

    name: str
    step: float
    unit: str | None
    # By what share the rounding of the times leaves the step uncertain.
    uncertainty: float

    @classmethod
    def of(cls, name: str, unit: str | None, times: FloatArray) -> Self | None:
        """From the times of one pulse's samples; None unless they rise."""
        known = np.flatnonzero(np.isfinite(times))
        if len(known) < 2:
            return None
        index, elapsed = known - known[0], times[known] - times[known[0]]
        if not elapsed[-1] > 0 or (np.diff(elapsed) < 0).any():
            return None
        step = elapsed[-1] / index[-1]
        return cls(name, float(step), unit, 2 * np.abs(elapsed - step * index).max() / elapsed[-1])

    @property
    def seconds(self) -> float | None:
        """The step in seconds, if its unit is known."""
        return self.step * _UNITS_S[self.unit] if self.unit else None

    @property
    def may_count(self) -> bool:
        """Whether it may count samples or a clock's ticks, and so say nothing of the period."""
        return not self.unit and math.isclose(self.step, round(self.step), rel_tol=1e-9)

    def agrees(self, period_s: float) -> bool:
        """Whether it is that period in its own unit; without one, in any, or a sample's index."""
        units_s = [_UNITS_S[self.unit]] if self.unit else [*_UNITS_S.values(), period_s]
        slack = _TOLERANCE + self.uncertainty
        return any(abs(period_s / (self.step * unit_s) - 1) <= slack for unit_s in units_s)
