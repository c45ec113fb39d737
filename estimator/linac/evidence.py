"""What one station showed around a trip, in a form that can travel as numbers."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

from llrfdiag.estimator.quantities import Location

# A post-mortem has so many of each station's pulses before the one that it is about, and after it.
PULSES_BEFORE, PULSES_AFTER = 5, 2
# The evidence has the states of so many on each side, and at most so many signs.
STATES_EACH_SIDE, MOST_SIGNS = 16, 12


class Why(enum.StrEnum):
    """What asked for a post-mortem. Its value is its name in files."""

    TRIP = "trip"
    TRIP_PV = "trip_pv"
    BUTTON = "button"


class Occasion(NamedTuple):
    """Why a post-mortem is made, and the POSIX time that it is about."""

    why: Why
    time_ns: int
    # The station that tripped, the trip PV's name, or who pressed the button.
    source: str = ""
    # The pulse's ID, if `time_ns` is the timestamp of a station that matches by pulse ID.
    pulse_id: int | None = None


class Shown(enum.StrEnum):
    """What a station showed. Its value is its name in JSON. A new one comes last."""

    # The causes of a trip. The first three may also leave the RF on.
    ARC = "arc"
    QUENCH = "quench"
    LOSS = "loss"
    DETUNING = "detuning"
    # Also without a trip: a pulse that has no beam, where those before it had.
    BEAM_LOST = "beam_lost"
    COMMAND = "command"
    FORWARD = "forward"
    UNKNOWN = "unknown"
    # Between two pulses.
    RF_OFF = "rf_off"
    STOPPED = "stopped"
    # A value went past its limit.
    FAULT = "fault"


LOSSES = (Shown.ARC, Shown.QUENCH, Shown.LOSS)


class Sign(NamedTuple):
    """One thing that a station showed. Times in seconds are from sample 0, and NaN if not known."""

    shown: Shown
    # The first pulse that showed it, or that did not come.
    time_ns: int
    began_s: float = math.nan
    began_sigma_s: float = math.nan
    # NaN unless that pulse was cut short.
    rf_end_s: float = math.nan
    rf_end_sigma_s: float = math.nan
    # For what happened between pulses: the last one that was whole. Otherwise 0.
    after_ns: int = 0
    # The last pulse of an unbroken run that showed it again, or 0.
    until_ns: int = 0
    # The part that a fault is of.
    part: Location | None = None

    @property
    def is_cut(self) -> bool:
        """Whether it is of a pulse whose RF ended early."""
        return not math.isnan(self.rf_end_s)


class PulseState(enum.IntEnum):
    """What one pulse had."""

    NOT_DIAGNOSED = 0
    NO_RF = 1
    NO_BEAM = 2
    BEAM = 3
    # It had RF, and does not show whether it had beam.
    RF = 4


class Evidence(NamedTuple):
    """A station's pulses around some time, by timestamp and in order, and what they showed."""

    sample_period_s: float
    # From sample 0. `beam_on_s` is NaN without a beam gate.
    rf_on_s: float
    rf_off_s: float
    beam_on_s: float
    # The bits of a timestamp's nanoseconds that are its pulse ID, or 0.
    id_mask: int
    # The least time from a pulse's timestamp to its arrival, or NaN. It is compared between
    # stations, so the arrivals should be by one clock.
    delay_s: float
    pulses: tuple[tuple[int, PulseState], ...] = ()
    signs: tuple[Sign, ...] = ()
    out_of_service: bool = False

    def to_numbers(self) -> list[float]:
        """At most `MOST_NUMBERS` doubles, which `from_numbers` takes back exactly."""
        numbers: list[float] = [_VERSION, len(self.pulses), len(self.signs), *self[:6]]
        for time_ns, state in self.pulses:
            numbers += (*_split(time_ns), state)
        for it in self.signs:
            numbers += (_SHOWN.index(it.shown), _PARTS.index(it.part))
            numbers += (*_split(it.time_ns), *_split(it.after_ns), *_split(it.until_ns))
            numbers += (it.began_s, it.began_sigma_s, it.rf_end_s, it.rf_end_sigma_s)
        return list(map(float, (*numbers, self.out_of_service)))

    @staticmethod
    def from_numbers(numbers: Sequence[float]) -> "Evidence":
        """Whatever follows what `to_numbers` gave is passed over. Raises ValueError."""
        rest = iter(map(float, numbers))

        def whole(below: float = math.inf) -> int:
            if not (0 <= (number := next(rest)) < below and number.is_integer()):
                raise ValueError(f"a station's evidence holds {number} out of place")
            return int(number)

        def time_ns() -> int:
            return whole(2**33) * 10**9 + whole(10**9)

        def sign() -> Sign:
            shown, part = _SHOWN[whole(len(_SHOWN))], _PARTS[whole(len(_PARTS))]
            first_ns, after_ns, until_ns = time_ns(), time_ns(), time_ns()
            within = (next(rest), next(rest), next(rest), next(rest))
            return Sign(shown, first_ns, *within, after_ns, until_ns, part)

        try:
            if (version := whole()) != _VERSION:
                raise ValueError(f"a station's evidence is of version {version}, not {_VERSION}")
            pulses, signs = range(whole()), range(whole())
            timing = (next(rest), next(rest), next(rest), next(rest))
            return Evidence(
                *timing,
                whole(),
                next(rest),
                tuple([(time_ns(), PulseState(whole())) for _ in pulses]),
                tuple([sign() for _ in signs]),
                bool(whole(2)),
            )
        except StopIteration:
            raise ValueError("a station's evidence is cut short") from None


_VERSION, _SETTINGS = 1, Evidence._fields.index("pulses")
_SHOWN, _PARTS = tuple(Shown), (None, *Location)
MOST_NUMBERS = 4 + _SETTINGS + 3 * (2 * STATES_EACH_SIDE + 1) + 12 * MOST_SIGNS


def _split(time_ns: int) -> tuple[int, int]:
    """A double holds only 53 of a timestamp's 61 bits."""
    return divmod(time_ns, 10**9)


def pulse_id(time_ns: int, id_mask: int) -> int | None:
    """The ID in a timestamp, or None for a station that has no mask."""
    return time_ns % 10**9 & id_mask if id_mask else None


def pulse_of(occasion: Occasion, times_ns: Sequence[int], id_mask: int) -> int:
    """The index of the pulse that has the occasion's ID, or else is nearest to its time."""
    wanted = occasion.pulse_id if id_mask else None
    return min(
        range(len(times_ns)),
        key=lambda k: (
            pulse_id(times_ns[k], id_mask) != wanted,
            abs(times_ns[k] - occasion.time_ns),
        ),
    )


def pulses_to_save(occasion: Occasion, times_ns: Sequence[int], id_mask: int) -> tuple[slice, int]:
    """Which of at least one pulse go into the post-mortem, and the occasion's index among those."""
    centre = pulse_of(occasion, times_ns, id_mask)
    first = max(0, centre - PULSES_BEFORE)
    return slice(first, centre + PULSES_AFTER + 1), centre - first
