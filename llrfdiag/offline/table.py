"""The readable output of `analyze`: a row for each pulse and what to inspect, or a summary."""

import math
import textwrap
from collections.abc import Sequence

from llrfdiag.estimator.faults.limits import Limits, faults
from llrfdiag.estimator.result import Diagnosis, Status
from llrfdiag.offline.archive.losses import Lost
from llrfdiag.offline.summary import Moment, Seen, Summary
from llrfdiag.offline.times import iso

__all__ = ["Table", "print_summary", "print_totals"]

# The value, its heading in two lines, its unit, and its decimals.
_COLUMNS = (
    ("detuning_hz", "", "detuning", "Hz", 1),
    ("detuning_sigma_hz", "", "sigma", "Hz", 1),
    ("forward_drift_deg", "forward", "drift", "deg", 3),
    ("forward_drift_sigma_deg", "", "sigma", "deg", 3),
    ("receiver_drift_deg", "receiver", "drift", "deg", 3),
    ("receiver_drift_sigma_deg", "", "sigma", "deg", 3),
    ("forward_monitor_drift_deg", "forward", "monitor", "deg", 2),
    ("reflected_monitor_drift_deg", "refl.", "monitor", "deg", 2),
    ("forward_gain_db", "forward", "gain", "dB", 2),
    ("receiver_gain_db", "receiver", "gain", "dB", 2),
    ("half_bandwidth_hz", "half", "bandwidth", "Hz", 1),
    ("beam_loading", "beam", "loading", "", 3),
    ("forward_distortion_percent", "forward", "distort.", "%", 2),
    ("misfit", "", "misfit", "", 2),
)
_WIDTHS = [max(len(upper), len(lower), 6) + 1 for _, upper, lower, _, _ in _COLUMNS]
_TIME_WIDTH = len(iso(0))
# The lines of the summary: a value, its name with its unit, and its decimals.
_SUMMARY = (
    ("detuning_hz", "detuning (Hz)", 1),
    ("detuning_sigma_hz", "  its sigma", 1),
    ("forward_drift_deg", "forward drift (deg)", 3),
    ("forward_drift_sigma_deg", "  its sigma", 3),
    ("receiver_drift_deg", "receiver drift (deg)", 3),
    ("receiver_drift_sigma_deg", "  its sigma", 3),
    ("forward_monitor_drift_deg", "forward monitor (deg)", 2),
    ("reflected_monitor_drift_deg", "reflected monitor (deg)", 2),
    ("forward_gain_db", "forward gain (dB)", 2),
    ("receiver_gain_db", "receiver gain (dB)", 2),
    ("forward_monitor_gain_db", "forward monitor (dB)", 2),
    ("reflected_monitor_gain_db", "reflected monitor (dB)", 2),
    ("half_bandwidth_hz", "half-bandwidth (Hz)", 1),
    ("loaded_q", "loaded Q", 0),
    ("decay_detuning_hz", "decay detuning (Hz)", 1),
    ("beam_loading", "beam loading", 3),
    ("beam_phase_deg", "beam phase (deg)", 1),
    ("forward_distortion_percent", "forward distortion (%)", 2),
    ("misfit", "misfit", 2),
)
_FIGURES = ("mean", "std", "min", "max")


def _row(first: str, cells: list[str], last: str = "") -> str:
    middle = "".join(f" {cell:>{width - 1}}" for cell, width in zip(cells, _WIDTHS, strict=True))
    return f"{first}{middle}  {last}".rstrip()


def _cell(value: float | None, decimals: int) -> str:
    return f"{value:z.{decimals}f}" if value is not None and math.isfinite(value) else "-"


def _pulses(count: int) -> str:
    return f"{count} pulse{'s' * (count != 1)}"


def _print_wrapped(text: str) -> None:
    print(textwrap.fill(text, 80, subsequent_indent="  ", break_on_hyphens=False))


class Table:
    """Prints as the pulses come, so that a long recording needs no memory."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._timed = False

    def _start(self, pulse: object, time: str) -> str:
        return f"{pulse:>5}  {time:{_TIME_WIDTH}}" if self._timed else f"{pulse:>5}"

    def add(self, moment: Moment, diagnosis: Diagnosis) -> None:
        """Print one pulse. The first decides whether there is a column of times."""
        if moment.pulse == 0:
            self._timed = moment.time_ns is not None
            print(_row(self._start("", ""), [column[1] for column in _COLUMNS]))
            print(_row(self._start("pulse", "time"), [column[2] for column in _COLUMNS], "faults"))
            print(_row(self._start("", "UTC"), [column[3] for column in _COLUMNS]))
        start = self._start(moment.pulse, iso(moment.time_ns) if moment.time_ns else "-")
        if diagnosis.status is not Status.OK:
            print(f"{start}  not diagnosed: {diagnosis.reason}")
            return
        cells = [_cell(getattr(diagnosis, name), decimals) for name, *_, decimals in _COLUMNS]
        print(_row(start, cells, ", ".join(faults(diagnosis, self._limits)) or "none"))


def _print_counts(summary: Summary, left_out: Sequence[Lost]) -> None:
    parts = ", ".join(f"{count} {kind}" for kind, count in summary.counts.items())
    print(f"{_pulses(summary.counts.total())}: {parts}.")
    for lost in left_out:
        _print_wrapped(lost.total)


def print_totals(summary: Summary, left_out: Sequence[Lost]) -> None:
    """Under the table: the totals, and the advice for each kind of fault that was seen."""
    print()
    _print_counts(summary, left_out)
    for seen in summary.faults.values():
        _print_wrapped(f"First at {seen.first}: {seen.text}")


def _print_seen(what: str, seen: Seen) -> None:
    print(f"\n{what}: {_pulses(seen.pulses)}")
    _print_wrapped(f"  First at {seen.first}: {seen.text}")
    if seen.pulses > 1:
        print(f"  Last at {seen.last}.")


def print_summary(summary: Summary, left_out: Sequence[Lost]) -> None:
    """In place of the table: the totals, each value's spread, and when each fault was seen."""
    if summary.span_ns:
        print("From {} to {}".format(*map(iso, summary.span_ns)))
    _print_counts(summary, left_out)
    if any(spread.known for spread in summary.values.values()):
        print(f"\n{'':23}{'known':>9}" + "".join(f"{figure:>12}" for figure in _FIGURES))
        for name, label, decimals in _SUMMARY:
            spread = summary.values[name].to_dict()
            cells = "".join(f" {_cell(spread[figure], decimals):>11}" for figure in _FIGURES)
            print(f"{label:23}{spread['known']:>9}{cells}")
    for found, seen in summary.faults.items():
        _print_seen(f"Fault in {', '.join(found)}", seen)
    for seen in summary.reasons.values():
        _print_seen("Not diagnosed", seen)
