"""The readable output of `analyze`: a row for each pulse and what to inspect, or a summary."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from llrfdiag.estimator.microphonics.stretches import FEWEST_PULSES
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.estimator.supervision.advice import loss_words
from llrfdiag.estimator.supervision.limits import Limits, faults
from llrfdiag.estimator.supervision.trip_log import cause_in_words
from llrfdiag.offline.archive.losses import Lost
from llrfdiag.offline.result import NUMBERS, label_of
from llrfdiag.offline.summary import LOSS_KINDS, Moment, Seen, Summary
from llrfdiag.offline.times import iso

_TIME_WIDTH = len(iso(0))
# A value is named by its key, and has the decimals of its PV, but for these.
_NAMES = {
    "forward_monitor_drift_deg": "forward monitor (deg)",
    "reflected_monitor_drift_deg": "reflected monitor (deg)",
    "forward_monitor_gain_db": "forward monitor (dB)",
    "reflected_monitor_gain_db": "reflected monitor (dB)",
    "half_bandwidth_hz": "half-bandwidth (Hz)",
}
_DECIMALS = {"forward_monitor_drift_deg": 2, "reflected_monitor_drift_deg": 2}
_DB_DECIMALS = 2
_ABBREVIATED = {"reflected": "refl.", "distortion": "distort."}
# The table has no room for these.
_SUMMARY_ONLY = {
    "forward_monitor_gain_db",
    "reflected_monitor_gain_db",
    "loaded_q",
    "decay_detuning_hz",
    "beam_phase_deg",
    "beam_phase_drift_deg",
    "beam_phase_drift_sigma_deg",
    "detuning_power_percent",
    "detuning_power_sigma_percent",
    "best_detuning_hz",
}
_FIGURES = ("mean", "std", "min", "max")
# It stands before a number that is undecided.
_MARK = "~"


class _Entry(NamedTuple):
    """A line of the summary, or a column of the table."""

    key: str
    label: str
    unit: str
    decimals: int

    @property
    def heading(self) -> tuple[str, str]:
        """In two lines."""
        words = re.findall(r"\w+", self.label.partition("(")[0].replace("its sigma", "sigma"))
        *upper, lower = (_ABBREVIATED.get(word, word) for word in words)
        return " ".join(upper), lower


def _entries(left_out: Collection[str]) -> Iterator[_Entry]:
    """Each value of a result, and then its sigma."""
    for key, it in QUANTITIES.items():
        if key in NUMBERS and key not in left_out:
            decimals = _DB_DECIMALS if it.unit == "dB" else _DECIMALS.get(key, it.precision)
            yield _Entry(key, _NAMES.get(key, label_of(key, it.unit)), it.unit, decimals)
            if it.sigma_key:
                yield _Entry(it.sigma_key, "  its sigma", it.unit, decimals)


def _cell(value: float | None, decimals: int, undecided: bool) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{_MARK * undecided}{value:z.{decimals}f}"


def _cut_note(diagnosis: Diagnosis) -> str:
    cut = diagnosis.cut
    return f"; RF ended at {1e6 * cut.rf_end_s:.4g} us, {cause_in_words(cut)}" if cut else ""


def _pulses(count: int) -> str:
    return f"{count} pulse{'s' * (count != 1)}"


def _print_wrapped(text: str) -> None:
    print(textwrap.fill(text, 80, subsequent_indent="  ", break_on_hyphens=False))


class Table:
    """Prints as the pulses come, so that a long recording needs no memory."""

    def __init__(self, limits: Limits, lacking: Collection[str]) -> None:
        self._limits = limits
        self._timed = False
        self._columns = list(_entries({*lacking, *_SUMMARY_ONLY}))
        self._widths = [max(*map(len, column.heading), 6) for column in self._columns]

    def _print(self, first: str, cells: Iterable[str], last: str = "") -> None:
        middle = "".join(f" {cell:>{n}}" for cell, n in zip(cells, self._widths, strict=True))
        print(f"{first}{middle}  {last}".rstrip())

    def _start(self, pulse: object, time: str) -> str:
        return f"{pulse:>5}  {time:{_TIME_WIDTH}}" if self._timed else f"{pulse:>5}"

    def add(self, moment: Moment, diagnosis: Diagnosis) -> None:
        """Print one pulse. The first decides whether there is a column of times."""
        if moment.pulse == 0:
            self._timed = moment.time_ns is not None
            upper, lower = zip(*(column.heading for column in self._columns), strict=True)
            self._print(self._start("", ""), upper)
            self._print(self._start("pulse", "time"), lower, "faults")
            self._print(self._start("", "UTC"), (column.unit for column in self._columns))
        start = self._start(moment.pulse, iso(moment.time_ns) if moment.time_ns else "-")
        if diagnosis.status is not Status.OK:
            print(f"{start}  not diagnosed: {diagnosis.reason}{_cut_note(diagnosis)}")
            return
        cells = [
            _cell(diagnosis.number(name), decimals, name in diagnosis.undecided)
            for name, *_, decimals in self._columns
        ]
        found, loss = ", ".join(faults(diagnosis, self._limits)) or "none", loss_words(diagnosis)
        self._print(start, cells, (f"{found} ({loss})" if loss else found) + _cut_note(diagnosis))


def _print_counts(summary: Summary, left_out: Sequence[Lost]) -> None:
    counts = summary.counts - Counter({"within limits": summary.undecided_pulses})
    counts += Counter({"undecided": summary.undecided_pulses})
    parts = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    print(f"{_pulses(summary.counts.total())}: {parts}.")
    for lost in left_out:
        _print_wrapped(lost.total)


def print_totals(summary: Summary, left_out: Sequence[Lost]) -> None:
    """Under the table: the totals, the advice for each kind of fault, and what was undecided."""
    print()
    _print_counts(summary, left_out)
    for seen in summary.faults.values():
        _print_wrapped(f"First at {seen.first}: {seen.text}")
    _print_undecided(summary)
    _print_trips(summary)


def _print_losses(summary: Summary) -> None:
    counts = summary.loss_counts
    kinds = (f"{key}: {counts[kind]}" for kind, key in LOSS_KINDS.items() if counts[kind])
    print(f"\nThe loaded Q began to fall in {_pulses(counts.total())} ({', '.join(kinds)})")
    for loss in summary.losses:
        _print_wrapped(f"  At {loss}.")
    if more := counts.total() - len(summary.losses):
        print(f"  And {more} more, which --csv lists.")


def _print_trips(summary: Summary) -> None:
    if not (counts := summary.trips.close().counts):
        return
    causes = ", ".join(f"{cause}: {count}" for cause, count in counts.items())
    print(f"\nThe RF tripped in {_pulses(counts.total())} ({causes})")
    for trip in summary.trips.first:
        _print_wrapped(f"  At {trip}")
    if more := counts.total() - len(summary.trips.first):
        print(f"  And {more} more, which --events lists.")


def _print_seen(what: str, seen: Seen) -> None:
    print()
    _print_wrapped(f"{what}: {_pulses(seen.pulses)}")
    _print_wrapped(f"  First at {seen.first}: {seen.text}")
    if seen.pulses > 1:
        print(f"  Last at {seen.last}.")


def _print_undecided(summary: Summary) -> None:
    for keys, seen in summary.undecided.items():
        _print_seen(f"Undecided ({_MARK}) {', '.join(keys)}", seen)


def print_summary(summary: Summary, left_out: Sequence[Lost], lacking: Collection[str]) -> None:
    """In place of the table: the totals, each value's spread, the faults and the spectrum."""
    if summary.span_ns:
        print("From {} to {}".format(*map(iso, summary.span_ns)))
    _print_counts(summary, left_out)
    if any(spread.known for spread in summary.values.values()):
        print(f"\n{'':23}{'known':>9}" + "".join(f"{figure:>12}" for figure in _FIGURES))
        for name, label, _, decimals in _entries(lacking):
            spread = summary.values[name].to_dict()
            undecided = any(name in keys for keys in summary.undecided)
            cells = "".join(f" {_cell(spread[it], decimals, undecided):>11}" for it in _FIGURES)
            print(f"{label:23}{spread['known']:>9}{cells}")
    for (found, _), seen in summary.faults.items():
        _print_seen(f"Fault in {', '.join(found)}", seen)
    _print_undecided(summary)
    if summary.losses:
        _print_losses(summary)
    _print_trips(summary)
    for seen in summary.reasons.values():
        _print_seen("Not diagnosed", seen)
    if summary.values["detuning_hz"].known >= FEWEST_PULSES:
        print("\nMicrophonics")
        _print_wrapped(f"  {summary.microphonics.text}")
