"""The right half of the figure of `analyze --plot`: all pulses against their limits."""

from collections.abc import Collection
from datetime import UTC
from typing import NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.quantities import QUANTITIES
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Limits, can_alarm
from llrfdiag.offline.figures import AMBER, GREY, RED
from llrfdiag.offline.panels import PARTS, add_legend, say_unknown
from llrfdiag.offline.result import label_of
from llrfdiag.offline.summary import Moment
from llrfdiag.offline.trends import BinnedValues

_MARKED_PULSES = 100
# No line is drawn across a silence of more than this many of the usual steps.
_LONGEST_STEP = 5


class _Places(NamedTuple):
    """Each bin's two ends on the x axis, half the usual step, and the bins that follow a pause."""

    ends: FloatArray
    half_step: float
    resumed: NDArray[np.intp]

    def broken(self, pairs: FloatArray) -> FloatArray:
        """Two values a bin [bins, 2] as one curve, with a break at each pause."""
        return np.insert(pairs, self.resumed, np.nan, axis=0).ravel()


def _panels() -> dict[str, list[str]]:
    """Each panel's title, and its values. Those that share their limits' key share a panel."""
    panels = {"Detuning (Hz)": [], "Its swing (Hz)": ["detuning_swing_hz"]}
    for key, quantity in QUANTITIES.items():
        if quantity.limits:
            label = label_of(quantity.limits.name, quantity.unit)
            panels.setdefault(label[0].upper() + label[1:], []).append(key)
    return panels | {"Misfit": ["misfit"]}


def _on_axis(trends: BinnedValues, place: FloatArray) -> FloatArray:
    """matplotlib counts time in days from its own epoch."""
    if not trends.timed:
        return place
    epoch_days = float(dates.date2num(np.datetime64(0, "s")))  # type: ignore[no-untyped-call]
    return np.asarray(place / 86400 + epoch_days, np.float64)


def _places(trends: BinnedValues) -> _Places:
    first, last = (_on_axis(trends, each) for each in trends.places())
    longest = _LONGEST_STEP * np.median(np.diff(first))
    # A bin that has a pause in it is drawn where it starts.
    last = np.where(last - first > longest, first, last)
    steps = first[1:] - last[:-1]
    resumed = np.flatnonzero(steps > longest) + 1
    return _Places(np.column_stack((first, last)), float(np.median(steps)) / 2, resumed)


def _draw_trend(
    axes: Axes, trends: BinnedValues, places: _Places, name: str, order: int, *, undecided: bool
) -> None:
    plain = ("", GREY, "o")
    label, colour, marker = PARTS.get(LOCATION_OF[name], plain) if name in LOCATION_OF else plain
    if undecided:
        label = f"{label} (undecided)" if label else "undecided"
    least, most = trends.extremes(name, undecided=undecided)
    curve = places.broken(np.column_stack((least, most)))
    # A value between two unknown ones has no line, so it is marked however many there are.
    known = np.pad(np.isfinite(curve[::2]), 1)
    marked = known[1:-1] & ((trends.pulses <= _MARKED_PULSES) | ~(known[:-2] | known[2:]))
    axes.plot(
        places.broken(places.ends),
        curve,
        color=colour,
        marker=marker,
        markersize=3.5,
        markerfacecolor="white" if undecided else colour,
        linestyle=":" if undecided else "-",
        markevery=list(2 * np.flatnonzero(marked)),
        label=label,
        zorder=3 - order / 10,
    )
    if sigma_key := QUANTITIES[name].sigma_key:
        _, sigma = trends.extremes(sigma_key, undecided=undecided)
        # A step for each pulse, so that one between two unknown pulses has its band too.
        edges = places.broken(places.ends + np.array([-1, 1]) * places.half_step)
        low, high = (places.broken(np.column_stack((v, v))) for v in (least - sigma, most + sigma))
        axes.fill_between(edges, low, high, color=colour, alpha=0.25, linewidth=0)


def _draw_all(
    axes: Axes, trends: BinnedValues, places: _Places, names: list[str], *, undecided: bool
) -> bool:
    """Draw those of these values that have such a number, and say whether any has."""
    known = [it for it in names if np.isfinite(trends.extremes(it, undecided=undecided)[0]).any()]
    for order, name in enumerate(known):
        _draw_trend(axes, trends, places, name, order, undecided=undecided)
    return bool(known)


def _label_axis(axes: Axes, trends: BinnedValues, places: _Places) -> None:
    axes.set_xlim(places.ends[0, 0] - places.half_step, places.ends[-1, 1] + places.half_step)
    if trends.timed:
        locator = dates.AutoDateLocator(UTC, minticks=4)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, UTC))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlabel("Time (UTC)" if trends.timed else "Pulse")


def draw_trends(
    figure: SubFigure, trends: BinnedValues, limits: Limits, shown: Moment, lacking: Collection[str]
) -> None:
    """Panels of two or more pulses: one for each kind of value that the station has."""
    drawn = {
        title: kept
        for title, names in _panels().items()
        if (kept := [name for name in names if name not in lacking])
    }
    panels = list(figure.subplots(len(drawn), sharex=True))
    places = _places(trends)
    at = shown.time_ns * 1e-9 if trends.timed and shown.time_ns else shown.pulse
    for axes, (title, names) in zip(panels, drawn.items(), strict=True):
        decided = _draw_all(axes, trends, places, names, undecided=False)
        for band in {
            limits[name] for name in names if name in limits and can_alarm(name, limits[name])
        }:
            for limit in (band.low, band.high):
                axes.axhline(limit, color=AMBER, linestyle="--", linewidth=1)
            for limit in (band.lolo, band.hihi):
                axes.axhline(limit, color=RED, linewidth=1)
        axes.margins(y=0.1)
        if decided:
            # One wild number must not flatten those that count.
            axes.set_ylim(axes.get_ylim())
        if not (_draw_all(axes, trends, places, names, undecided=True) or decided):
            say_unknown(axes)
        axes.axvline(float(_on_axis(trends, np.array(at))), color=GREY, linestyle=":", linewidth=1)
        if not any(QUANTITIES[name].signed for name in names):
            axes.set_ylim(0, max(2.0 * ("misfit" in names), 1.05 * axes.get_ylim()[1]))
        axes.set_ylabel(title)
        add_legend(axes)
    _label_axis(panels[-1], trends, places)
    figure.align_ylabels(panels)
