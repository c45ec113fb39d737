"""The paper's three figures."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from llrfdiag.hwsim.paper_control import OBSERVERS
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.hwsim.study.claims import MISPLACED
from llrfdiag.hwsim.study.conditions import Case
from llrfdiag.hwsim.study.report import EXAMPLE_CASES, EXAMPLE_SAMPLES
from llrfdiag.hwsim.study.runner import Results
from llrfdiag.hwsim.study.tally import thresholds

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = {"standard": "#D55E00", "proposed": "#0072B2", "shipped": "#009E73"}
_NAMES = {"standard": "Standard ESO", "proposed": "Proposed", "shipped": "Shipped"}
_BEAM = ("without beam", "with beam")
_TRUTH = "#B8B8B8"
_LABELS = {
    "amplitude_percent": ("Amplitude", "%"),
    "phase_deg": ("True phase", "deg"),
    "detuning_hz": ("Detuning", "Hz"),
    "forward_drift_deg": ("Forward drift", "deg"),
    "receiver_drift_deg": ("Receiver drift", "deg"),
}


def _figure(width: float, height: float, title: str) -> Figure:
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure


def _legend(figure: Figure, *extra: Line2D) -> None:
    handles = [Line2D([], [], color=_COLOURS[name], lw=2, label=_NAMES[name]) for name in OBSERVERS]
    figure.legend(handles=[*handles, *extra], loc="outside lower center", ncols=5, frameon=False)


def _realizations(results: Results) -> Figure:
    count = len(results.examples[EXAMPLE_CASES[0]])
    figure = _figure(13, 7.5, f"Truth and estimates in {count} of {results.runs:,} realizations")
    grid = figure.subplots(3, len(EXAMPLE_CASES), sharex=True, sharey="row")
    time_us = np.arange(EXAMPLE_SAMPLES.stop)[EXAMPLE_SAMPLES] * PAPER_CAVITY.sample_period_s * 1e6
    for column, case in enumerate(EXAMPLE_CASES):
        grid[0, column].set_title(f"{_NAMES[case.observer]}, {_BEAM[case.beam]}")
        grid[-1, column].set(xlabel="Time (µs)", xlim=(0, EXAMPLE_SAMPLES.stop))
        for row, error in enumerate(MISPLACED):
            axes, colour = grid[row, column], _COLOURS[case.observer]
            for outcome in results.examples[case]:
                axes.plot(
                    time_us, outcome.truth[row, EXAMPLE_SAMPLES], color=_TRUTH, lw=3, zorder=2
                )
                axes.plot(
                    time_us, outcome.estimates[row, EXAMPLE_SAMPLES], colour, lw=0.9, zorder=3
                )
            axes.axvline(PAPER_CAVITY.timing_s.flattop * 1e6, color="black", lw=0.7, ls=":")
            grid[row, 0].set_ylabel("{} ({})".format(*_LABELS[error]))
    _legend(
        figure,
        Line2D([], [], color=_TRUTH, lw=3, label="Truth"),
        Line2D([], [], color="black", lw=0.7, ls=":", label="Start of the flattop"),
    )
    return figure


def _curves(axes: Axes, results: Results, error: str, cases: list[Case]) -> None:
    levels, floor = thresholds(error), min(0.01, 1 / results.runs)
    for case in cases:
        # A likelihood of zero leaves the logarithmic axis through its bottom.
        likelihood = np.maximum(results.errors[case][error]["likelihood"], floor / 100)
        style = "-" if case.receiver_drift else (0, (2, 2))
        width = 1.6 if case.receiver_drift else 3.0
        axes.loglog(levels, likelihood, color=_COLOURS[case.observer], ls=style, lw=width)
    axes.set(xlim=(levels[0], levels[-1]), ylim=(floor, 1.6))


def _likelihoods(results: Results, title: str, errors: list[str], with_zero_drift: bool) -> Figure:
    figure = _figure(4.4 * len(errors) + 0.4, 6.8, f"{title}, {results.runs:,} realizations")
    grid = figure.subplots(2, len(errors), sharex="col", sharey=True)
    shown = [case for case in results.errors if case.receiver_drift or with_zero_drift]
    for beam, row in enumerate(grid):
        row[0].set_ylabel("Likelihood of a larger error")
        for axes, error in zip(row, errors, strict=True):
            name, units = _LABELS[error]
            _curves(axes, results, error, [case for case in shown if case.beam == beam])
            axes.set(title=f"{name}, {_BEAM[beam]}", xlabel=f"Threshold ({units})" if beam else "")
    dashes = Line2D([], [], color="grey", lw=3, ls=(0, (2, 2)), label="Receiver drift at zero")
    _legend(figure, *[dashes] * with_zero_drift)
    return figure


def draw_figures(results: Results, folder: Path) -> list[Path]:
    """Write the three figures into a folder that exists."""
    with matplotlib.rc_context():
        matplotlib.rcParams.update({"axes.grid": True, "axes.titlesize": 11, "grid.color": "0.9"})
        figures = {
            folder / "study-realizations.png": _realizations(results),
            folder / "study-regulation.png": _likelihoods(
                results, "Regulation of the field", ["amplitude_percent", "phase_deg"], True
            ),
            folder / "study-localization.png": _likelihoods(
                results, "False localization", list(MISPLACED), False
            ),
        }
        for path, figure in figures.items():
            figure.savefig(path, dpi=110)
    return list(figures)
