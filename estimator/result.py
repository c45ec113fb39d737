"""What the analysis of one pulse gives."""

import enum
import math
from collections import namedtuple
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.estimator.quantities import LOSS_ONSET, QUANTITIES, RF_END
from llrfdiag.estimator.reasons import NO_REASON, Reason
from llrfdiag.estimator.trips import Cut

# What a diagnosis has an estimate of, and the place of each key in its rows.
ESTIMATED = (*QUANTITIES.values(), LOSS_ONSET, RF_END)
COLUMN = {quantity.key: column for column, quantity in enumerate(ESTIMATED)}
# The keys of its numbers: each value, and after it its sigma if that is published.
VALUES = tuple(key for quantity in ESTIMATED for key in quantity.keys)
# The place of each of those among a diagnosis' values followed by its sigmas.
PLACE = {key: COLUMN[it.key] + len(COLUMN) * (key != it.key) for it in ESTIMATED for key in it.keys}
_VALUE_OF = {key: quantity.key for quantity in ESTIMATED for key in quantity.keys}
# What may have moved the reference, or "" if that cannot be told.
CAUSES = ("", "oscillator", "cable")
ALL_DECIDED: Mapping[str, float] = MappingProxyType({})


class Status(enum.Enum):
    """Whether a pulse could be diagnosed."""

    OK = enum.auto()
    RF_OFF = enum.auto()
    BAD_INPUT = enum.auto()


class Traces(NamedTuple):
    """The observer's estimates at every sample; NaN where a signal has no phase."""

    detuning_hz: FloatArray
    forward_drift_deg: FloatArray
    receiver_drift_deg: FloatArray
    field: ComplexArray
    disturbance: ComplexArray
    # With the beam taken out.
    half_bandwidth_hz: FloatArray
    # The `traces.Basis`, from which `blame_curves` are made when they are wanted.
    basis: Any


class Estimate(NamedTuple):
    """One quantity in one pulse, in the quantity's unit."""

    value: float = math.nan
    # The standard uncertainty, the calibration's included. Some values without limits have none.
    sigma: float = math.nan
    # Why the value is NaN. For a known one with limits, what contributes most to its sigma.
    reason: Reason = NO_REASON


# An `Estimate` for each key of `COLUMN`.
Estimates: Any = cast(Any, namedtuple)("Estimates", COLUMN)


class Notes(NamedTuple):
    """The rest of a diagnosis as numbers, for compiled code. `Diagnosis` explains them."""

    # The sample at which RF ended, if that was early, or else 0.
    early_end: float
    open_loop: float
    # An index of `CAUSES`.
    reference_cause: float
    oscillator_taken_out: float
    decay_jump: float
    # NaN for None.
    other_forward_drift_deg: float
    # Of the `Cut`. Its cause is a `CAUSE_NUMBER`, or 0 if there is none.
    cut_cause: float
    cut_began_s: float
    cut_began_sigma_s: float
    cut_detuning_hz: float


class Report(NamedTuple):
    """All that is found of a pulse with a flattop."""

    estimates: Estimates
    notes: Notes


class _Fields(NamedTuple):
    status: Status
    # Why the status is not OK, and otherwise empty.
    reason: Reason = NO_REASON
    # The estimates, as three rows. Those of several pulses stack into arrays [pulse, `COLUMN`].
    values: tuple[float, ...] = (math.nan,) * len(COLUMN)
    sigmas: tuple[float, ...] = (math.nan,) * len(COLUMN)
    reasons: tuple[Reason, ...] = (NO_REASON,) * len(COLUMN)
    # The numbers that `judge` has taken out of `values`, by key.
    undecided: Mapping[str, float] = ALL_DECIDED
    # Something worth saying about a pulse that is OK, such as that it ended early.
    remark: str = ""
    traces: Traces | None = None
    # The forward chain was judged by `open_loop_s`, for want of the drive waveform.
    open_loop: bool = False
    # What moved the reference: one of `CAUSES`.
    reference_cause: str = ""
    # The reference's drift was laid to the oscillator, and so taken out of the forward drift.
    oscillator_taken_out: bool = False
    # How the loss at `loss_onset_s` came: "arc" or "quench"; or "" if the data does not show it.
    loss_kind: str = ""
    # The reference's zero is younger than the others, and knows nothing of what drifted before it.
    reference_added: bool = False
    # By how many half-bandwidths the detuning before RF off has lately been above the decay's, if
    # that stands out. `checks.decay_check` has the words for it.
    decay_jump: float | None = None
    # The forward drift if the reference's drift had the other cause, unless that is ruled out.
    other_forward_drift_deg: float | None = None
    # What a pulse that ended early shows, also if it is refused. Only later pulses tell whether it
    # was a trip. A length that keeps coming is taken as set, and has none.
    cut: Cut | None = None


class Diagnosis(_Fields):
    """One pulse's result. A value that cannot be known is NaN, and `why_unknown` says why.

    Once it has been judged against limits, so is a value that is too uncertain for them. Its number
    is then in `undecided`, where no alarm, mean or trend takes it up by mistake.

    Each of `VALUES` is an attribute, and a keyword of the constructor and of `_replace`. There it
    takes a number or an `Estimate`, as in `Diagnosis(Status.OK, detuning_hz=3.0)`.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **changes: Any) -> Self:
        diagnosis = super().__new__(cls, *fields)
        return diagnosis._replace(**changes) if changes else diagnosis

    def _replace(self, **changes: Any) -> Self:
        numbers = {key: changes.pop(key) for key in tuple(changes) if key in _VALUE_OF}
        changed = super()._replace(**changes)
        if not numbers:
            return changed
        values, sigmas, reasons = list(changed.values), list(changed.sigmas), list(changed.reasons)
        for key, given in numbers.items():
            column = COLUMN[_VALUE_OF[key]]
            if key not in COLUMN:
                sigmas[column] = given
            elif isinstance(given, Estimate):
                values[column], sigmas[column], reasons[column] = given
            else:
                values[column], reasons[column] = given, NO_REASON
        return changed._replace(values=tuple(values), sigmas=tuple(sigmas), reasons=tuple(reasons))

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> float: ...

    def estimate(self, key: str) -> Estimate:
        """The estimate of a quantity. Its value is NaN if it is undecided."""
        column = COLUMN[key]
        return Estimate(self.values[column], self.sigmas[column], self.reasons[column])

    def number(self, key: str) -> float:
        """One of `VALUES` as it was measured, whether or not it could be judged."""
        value = _VALUE_OF[key]
        number = self.undecided.get(value, self.values[COLUMN[value]])
        return number if key == value or math.isnan(number) else self.sigma(value)

    def sigma(self, key: str) -> float:
        """The standard uncertainty of a quantity, or NaN."""
        return self.sigmas[COLUMN[key]]

    def why_unknown(self, key: str) -> Reason:
        """The reason that one of `VALUES` is NaN, which is empty if it is known."""
        column = COLUMN[_VALUE_OF[key]]
        if not math.isnan(self.values[column]):
            return NO_REASON
        return self.reason or self.reasons[column]

    @property
    def unknown(self) -> dict[str, Reason]:
        """For a pulse that is OK: the reason for each value that is NaN, by its key."""
        rows = zip(COLUMN, self.values, self.reasons, strict=True)
        return {key: reason for key, value, reason in rows if reason and math.isnan(value)}


def _attribute(key: str) -> property:
    """A value, or a sigma. That is NaN whenever its value is."""
    column = COLUMN[_VALUE_OF[key]]
    if key in COLUMN:
        return property(lambda self: self.values[column])
    return property(lambda it: math.nan if math.isnan(it.values[column]) else it.sigmas[column])


for _key in VALUES:
    setattr(Diagnosis, _key, _attribute(_key))
