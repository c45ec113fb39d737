"""The readable output of `analyze`: a row for each pulse, and then what to inspect."""

import math
import textwrap
from collections import Counter

from llrfdiag.estimator.faults.limits import Limits, Location, faults
from llrfdiag.estimator.faults.text import describe
from llrfdiag.estimator.result import Diagnosis, Status

__all__ = ["Table"]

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


def _row(first: object, cells: list[str], last: str = "") -> str:
    middle = "".join(f" {cell:>{width - 1}}" for cell, width in zip(cells, _WIDTHS, strict=True))
    return f"{first:>5}{middle}  {last}".rstrip()


def _cell(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}" if math.isfinite(value) else "-"


class Table:
    """Prints as the pulses come, so that a long recording needs no memory."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._counts: Counter[str] = Counter()
        self._advice: dict[tuple[Location, ...], str] = {}

    def add(self, index: int, diagnosis: Diagnosis) -> None:
        """Print one pulse."""
        if not self._counts:
            print(_row("", [column[1] for column in _COLUMNS]))
            print(_row("pulse", [column[2] for column in _COLUMNS], "faults"))
            print(_row("", [column[3] for column in _COLUMNS]))
        if diagnosis.status is not Status.OK:
            self._counts["not diagnosed"] += 1
            print(f"{index:>5}  not diagnosed: {diagnosis.reason}")
            return
        found = faults(diagnosis, self._limits)
        self._counts["with a fault" if found else "within limits"] += 1
        if found and tuple(found) not in self._advice:
            text = describe(found, diagnosis, self._limits)
            self._advice[tuple(found)] = f"First at pulse {index}: {text}"
        cells = [_cell(getattr(diagnosis, name), decimals) for name, *_, decimals in _COLUMNS]
        print(_row(index, cells, ", ".join(found) or "none"))

    def finish(self) -> None:
        """Print the totals, and the advice for each kind of fault that was seen."""
        total = self._counts.total()
        parts = ", ".join(f"{count} {kind}" for kind, count in self._counts.items())
        print(f"\n{total} pulse{'s' * (total != 1)}: {parts}.")
        for text in self._advice.values():
            print(textwrap.fill(text, 100, subsequent_indent="  "))
