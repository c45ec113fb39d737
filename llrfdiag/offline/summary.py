"""What a whole recording comes to, gathered as the pulses pass and in memory that does not grow."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import QUANTITIES, Location
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.advice import describe, loss_words
from llrfdiag.estimator.supervision.lengths import PulseLengths
from llrfdiag.estimator.supervision.limits import faults
from llrfdiag.estimator.supervision.trip_log import cut_in_words
from llrfdiag.estimator.trips import Cut, Trip, TripCause
from llrfdiag.offline.archive.losses import Lost
from llrfdiag.offline.result import NUMBERS, by_reason, known, numbers_of, undecided_keys
from llrfdiag.offline.spectrum import RecordingSpectrum
from llrfdiag.offline.times import iso

_MOST_REASONS = 20
_MOST_LOSSES = 20
_BLOCK_PULSES = 256
# Each `Diagnosis.loss_kind`, and its key in the summary's JSON.
LOSS_KINDS = {"arc": "arcs", "quench": "quenches", "": "unclear"}
_PHASES = {key for key, quantity in QUANTITIES.items() if quantity.unit == "deg"}


@dataclasses.dataclass(frozen=True)
class Moment:
    """A pulse's index, and its time if it has one."""

    pulse: int
    time_ns: int | None

    def __str__(self) -> str:
        return f"pulse {self.pulse}" + (f" ({iso(self.time_ns)})" if self.time_ns else "")

    def to_dict(self) -> dict[str, Any]:
        """As the summary's JSON gives it."""
        return {"pulse": self.pulse, "time": self.time_ns and iso(self.time_ns, "microseconds")}


@dataclasses.dataclass
class Seen:
    """The pulses that have something in common, and the words for the first of them."""

    text: str
    first: Moment
    last: Moment
    pulses: int = 0

    def add(self, moment: Moment) -> None:
        """Count one more."""
        self.last = moment
        self.pulses += 1

    def to_dict(self) -> dict[str, Any]:
        """As the summary's JSON gives it."""
        ends = {"first": self.first.to_dict(), "last": self.last.to_dict()}
        return {"pulses": self.pulses, **ends, "text": self.text}


@dataclasses.dataclass(frozen=True)
class LossPulse:
    """A pulse in which the loaded Q began to fall."""

    moment: Moment
    diagnosis: Diagnosis

    def __str__(self) -> str:
        sigma_us = float(f"{1e6 * self.diagnosis.loss_onset_sigma_s:.2g}")
        return f"{self.moment}: {loss_words(self.diagnosis)}, sigma {sigma_us:g} us"

    def to_dict(self) -> dict[str, Any]:
        """As the summary's JSON gives it."""
        return {
            **self.moment.to_dict(),
            "loss_kind": self.diagnosis.loss_kind or None,
            "loss_onset_s": known(self.diagnosis.loss_onset_s),
            "loss_onset_sigma_s": known(self.diagnosis.loss_onset_sigma_s),
        }


@dataclasses.dataclass(frozen=True)
class TripPulse:
    """A pulse that tripped."""

    moment: Moment
    cut: Cut

    def __str__(self) -> str:
        return f"{self.moment}: {cut_in_words(self.cut)}"

    def to_dict(self) -> dict[str, Any]:
        """As the summary's JSON gives it."""
        cause, *numbers = self.cut
        values = dict(zip(Cut._fields[1:], map(known, numbers), strict=True))
        return {**self.moment.to_dict(), "cause": cause.value, **values}


class Trips:
    """All trips by their cause, and the first few in full."""

    def __init__(self) -> None:
        self._lengths = PulseLengths()
        # The pulses that may yet prove to be trips, by their index.
        self._short: dict[int, Moment] = {}
        self.counts: Counter[TripCause] = Counter()
        self.first: list[TripPulse] = []

    def add(self, moment: Moment, diagnosis: Diagnosis) -> None:
        """Take the next pulse."""
        if diagnosis.cut:
            self._short[moment.pulse] = moment
        if diagnosis.status is Status.RF_OFF:
            self._take(self._lengths.rf_off())
        else:
            self._take(self._lengths.add(diagnosis.cut, diagnosis.rf_end_s, 0.0, moment.pulse))

    def close(self) -> "Trips":
        """The recording has ended."""
        self._take(self._lengths.stop())
        return self

    def _take(self, trips: list[Trip]) -> None:
        for pulse, cut in trips:
            self.counts[cut.cause] += 1
            if len(self.first) < _MOST_LOSSES:
                self.first.append(TripPulse(self._short[pulse], cut))
        if self._short:
            self._short = {
                it.trip.time_ns: self._short[it.trip.time_ns] for it in self._lengths.waiting
            }


class Spread:
    """The mean, standard deviation and extremes of one value, gathered block by block.

    A phase is taken within 180 degrees of the mean so far, so 179 and -179 have the mean 180.
    """

    def __init__(self, phase: bool) -> None:
        self.known = 0
        self._phase = phase
        self._mean = self._squares = 0.0
        self._least, self._most = math.inf, -math.inf

    def add(self, values: FloatArray) -> None:
        """Take the next pulses' values [pulses], but for those that are unknown."""
        if not (values := values[np.isfinite(values)]).size:
            return
        if self._phase:
            centre = self._mean if self.known else values[0]
            values = values - 360 * np.round((values - centre) / 360)
        mean, before = float(values.mean()), self.known
        self.known += values.size
        step, share = mean - self._mean, values.size / self.known
        self._mean += step * share
        self._squares += float(np.sum((values - mean) ** 2)) + step * step * before * share
        self._least = min(self._least, float(values.min()))
        self._most = max(self._most, float(values.max()))

    def to_dict(self) -> dict[str, Any]:
        """With None for what too few pulses cannot give."""
        std = math.sqrt(self._squares / (self.known - 1)) if self.known > 1 else None
        figures = {"mean": self._mean, "std": std, "min": self._least, "max": self._most}
        return {"known": self.known, **(figures if self.known else dict.fromkeys(figures))}


class Summary:
    """`faults` has each set of faults that came together, and `reasons` each kind of refusal.

    The reference's fault counts apart for each of its causes, since the advice differs.
    `undecided` has each set of keys that were so for one reason. Their numbers count in `values`.
    """

    def __init__(self, config: CavityConfig) -> None:
        self._limits = config.limits
        self.counts: Counter[str] = Counter()
        # Of the pulses that count as within limits, those with a value that is undecided.
        self.undecided_pulses = 0
        self.span_ns: tuple[int, int] | None = None
        self.faults: dict[tuple[tuple[Location, ...], str], Seen] = {}
        self.reasons: dict[str, Seen] = {}
        self.undecided: dict[tuple[str, ...], Seen] = {}
        self._values = {name: Spread(name in _PHASES) for name in NUMBERS}
        self._block: list[tuple[float, ...]] = []
        # All losses by their kind, and the first few in full.
        self.loss_counts: Counter[str] = Counter()
        self.losses: list[LossPulse] = []
        self.trips = Trips()
        self.microphonics = RecordingSpectrum(config.repetition_hz)

    @property
    def values(self) -> dict[str, Spread]:
        """By key, over all pulses so far."""
        self._close_block()
        return self._values

    def _close_block(self) -> None:
        columns, self._block = np.reshape(self._block, (-1, len(NUMBERS))).T, []
        for spread, column in zip(self._values.values(), columns, strict=True):
            spread.add(column)

    def add(self, moment: Moment, diagnosis: Diagnosis) -> None:
        """Take the next pulse."""
        if time_ns := moment.time_ns:
            earliest, latest = self.span_ns or (time_ns, time_ns)
            self.span_ns = min(earliest, time_ns), max(latest, time_ns)
        self.microphonics.add(
            moment.pulse, time_ns and time_ns * 1e-9, diagnosis.number("detuning_hz")
        )
        self.trips.add(moment, diagnosis)
        if diagnosis.status is not Status.OK:
            self.counts["not diagnosed"] += 1
            self._add_reason(moment, diagnosis.reason)
            return
        self._block.append(numbers_of(diagnosis))
        if len(self._block) == _BLOCK_PULSES:
            self._close_block()
        reasons = {key: diagnosis.why_unknown(key) for key in undecided_keys(diagnosis)}
        for reason, keys in by_reason(reasons).items():
            self.undecided.setdefault(tuple(keys), Seen(reason, moment, moment)).add(moment)
        found = tuple(faults(diagnosis, self._limits))
        self.counts["with a fault" if found else "within limits"] += 1
        self.undecided_pulses += bool(reasons and not found)
        if found:
            key = found, diagnosis.reference_cause if Location.REFERENCE in found else ""
            if key not in self.faults:
                self.faults[key] = Seen(describe(found, diagnosis, self._limits), moment, moment)
            self.faults[key].add(moment)
        if math.isfinite(diagnosis.loss_onset_s):
            self.loss_counts[diagnosis.loss_kind] += 1
            if len(self.losses) < _MOST_LOSSES:
                self.losses.append(LossPulse(moment, diagnosis))

    def _add_reason(self, moment: Moment, reason: str) -> None:
        # Reasons that differ only in their numbers are of one kind.
        kind = re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "#", reason)
        if kind not in self.reasons and len(self.reasons) >= _MOST_REASONS:
            kind = reason = "other reasons"
        self.reasons.setdefault(kind, Seen(reason, moment, moment)).add(moment)

    def to_dict(self, lost: Iterable[Lost]) -> dict[str, Any]:
        """The object that `analyze --summary --json` prints."""
        start, end = [iso(each, "microseconds") for each in self.span_ns or ()] or (None, None)
        kinds = ("within limits", "with a fault", "not diagnosed")
        return {
            "pulses": self.counts.total(),
            **{kind.replace(" ", "_"): self.counts[kind] for kind in kinds},
            "start": start,
            "end": end,
            "faults": [
                {"faults": list(found), **seen.to_dict(), "reference_cause": cause or None}
                for (found, cause), seen in self.faults.items()
            ],
            "reasons": [seen.to_dict() for seen in self.reasons.values()],
            "left_out": [{"pulses": each.pulses, "text": str(each)} for each in lost],
            "values": {name: spread.to_dict() for name, spread in self.values.items()},
            "losses": {
                **{key: self.loss_counts[kind] for kind, key in LOSS_KINDS.items()},
                "first": [loss.to_dict() for loss in self.losses],
            },
            "spectrum": self.microphonics.to_dict(),
            "undecided": [
                {"keys": list(keys), **seen.to_dict()} for keys, seen in self.undecided.items()
            ],
            "trips": {
                "count": self.trips.close().counts.total(),
                "causes": {cause.value: count for cause, count in self.trips.counts.items()},
                "first": [trip.to_dict() for trip in self.trips.first],
            },
        }
