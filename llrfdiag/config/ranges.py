"""The numbers that can describe a real station. Each range is far wider than real use."""

from typing import NamedTuple

from llrfdiag.config.units import FREQUENCY, TIME, Dimension
from llrfdiag.estimator.model import MAX_SAMPLES


class Range(NamedTuple):
    """`usual` is where most stations lie, and serves to tell which unit was meant."""

    what: str
    low: float
    high: float
    kind: Dimension | None = None
    usual: tuple[float, float] = (0.0, 0.0)

    def check(self, value: float) -> float:
        """The value, if it is in the range or NaN. Raises ValueError."""
        if not (value < self.low or value > self.high):
            return value
        own, *others = self.kind.units if self.kind else [""]
        message = f"{self.what} lies from {self.low:g} to {self.high:g} {own}".rstrip()
        message += f", and not at {value:g}"
        sizes = self.kind.sizes if self.kind else {}
        meant = [it for it in others if self.usual[0] <= value * sizes[it.lower()] <= self.usual[1]]
        if meant:
            message += f"; did you mean {' or '.join(f'{value:g} {unit}' for unit in meant)}?"
        raise ValueError(message)


# From the slowest ion rings to terahertz structures.
RF_FREQUENCY = Range("an RF frequency", 1e5, 1e13, FREQUENCY, (1e7, 4e10))
# From a cavity loaded with magnetic alloy to a superconducting one on a test stand.
LOADED_Q = Range("a loaded Q", 0.1, 1e13)
HALF_BANDWIDTH = Range("a half-bandwidth", 1e-4, 5e11, FREQUENCY)
COUPLING = Range("a coupling", 1e-6, 1e9)
DETUNING = Range("a detuning", -1e9, 1e9, FREQUENCY)
SAMPLE_PERIOD = Range("a sample period", 1e-12, 1, TIME, (1e-9, 1e-3))
# No record is longer.
DURATION = Range(
    "a time", -MAX_SAMPLES * SAMPLE_PERIOD.high, MAX_SAMPLES * SAMPLE_PERIOD.high, TIME
)
RATE = Range("a rate", 1e-6, 1e7, FREQUENCY)
# The squares of the samples must neither overflow nor vanish.
SCALE = Range("the size of a scale", 1e-20, 1e20)
# A huge limit is a usual way to switch an alarm off.
LIMIT = Range("a limit", 1e-12, 1e100)
