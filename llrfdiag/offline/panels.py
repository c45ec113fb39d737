"""The left half of the figure of `analyze --plot`: one pulse against time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from llrfdiag.estimator.channels import OPTIONAL
from llrfdiag.estimator.model import Cavity, FloatArray
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.advice import loss_words
from llrfdiag.estimator.supervision.limits import LOCATION_OF
from llrfdiag.offline.figures import (
    BLUE,
    CHANNEL_COLOURS,
    GREEN,
    GREY,
    PURPLE,
    RED,
    SKY,
    polar,
    time_unit,
)
from llrfdiag.offline.result import traces_of

# Each part's name, colour and marker.
PARTS = {
    Location.FORWARD_CHAIN: ("forward chain", BLUE, "o"),
    Location.RECEIVER_CHAIN: ("receiver chain", GREEN, "s"),
    Location.FORWARD_MONITOR: ("forward monitor", SKY, "^"),
    Location.REFLECTED_MONITOR: ("reflected monitor", PURPLE, "v"),
    Location.REFERENCE: ("reference", "#000000", "D"),
    Location.BEAM_PHASE: ("beam", "#7f7f7f", "x"),
}
PULSE_PANELS = 5


def add_legend(axes: Axes) -> None:
    """Put the legend above a panel, if it has anything to name."""
    if labels := axes.get_legend_handles_labels()[1]:
        columns = 3 if len(labels) > 4 and sum(map(len, labels)) > 50 else 5
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0)


def say_unknown(axes: Axes) -> None:
    """Write in an empty panel why it is empty."""
    axes.text(0.5, 0.5, "not known", transform=axes.transAxes, ha="center", va="center", c=GREY)


def _draw_channels(amplitude: Axes, phase: Axes, time: FloatArray, pulse: Pulse) -> None:
    for name, raw in pulse.items():
        colour, (size, angle) = CHANNEL_COLOURS[name], polar(raw)
        order = 1.9 if name in OPTIONAL else 2
        # Raw channels have unrelated scales.
        shown = size / (np.nan_to_num(size).max() or 1)
        amplitude.plot(time, shown, color=colour, label=name, zorder=order)
        phase.plot(time, angle, color=colour, zorder=order)
    amplitude.set(ylabel="Amplitude / its peak", ylim=(0, 1.05))
    phase.set(ylabel="Phase (deg)", ylim=(-190, 190), yticks=range(-180, 181, 90))


def _scale_to(axes: Axes, traces: Sequence[FloatArray], flattop: slice) -> None:
    """Scale to the flattop and most of the rest, not to the observer's first few samples."""
    known = [trace[np.isfinite(trace)] for trace in traces if np.isfinite(trace).any()]
    if not known:
        say_unknown(axes)
        axes.set_yticks([])
        return
    edges = [np.percentile(values, (3, 97)) for values in known]
    spread = np.concatenate(edges + [trace[flattop] for trace in traces])
    low, high = np.nanmin(spread), np.nanmax(spread)
    margin = max(0.2 * (high - low), 0.01)
    axes.set_ylim(low - margin, high + margin)


def _mark(diagnosis: Diagnosis, name: str) -> str:
    return " (undecided)" if name in diagnosis.undecided else ""


def _draw_mean(
    axes: Axes, span: tuple[float, float], diagnosis: Diagnosis, name: str, colour: str
) -> str:
    """Shade a value's sigma over the flattop, and return the two as words for the legend."""
    value, sigma = diagnosis.number(name), diagnosis.sigma(name)
    if not np.isfinite(value):
        return ""
    axes.fill_between(span, value - sigma, value + sigma, color=colour, alpha=0.3, linewidth=0)
    # Two digits of the sigma.
    decimals = int(np.clip(1 - np.floor(np.log10(sigma or 1.0)), 0, 4))
    return f": {value:z.{decimals}f} ± {sigma:.{decimals}f}{_mark(diagnosis, name)}"


def _draw_bandwidth(axes: Axes, time: FloatArray, trace: FloatArray, diagnosis: Diagnosis) -> None:
    """The half-bandwidth within the pulse, on a scale that does not make noise look like a loss."""
    axes.set_ylabel("Half-bandwidth (Hz)")
    decay_hz = diagnosis.number("half_bandwidth_hz")
    shown = np.append(trace, decay_hz)
    if not np.isfinite(shown).any():
        say_unknown(axes)
        axes.set_yticks([])
        return
    if np.isfinite(trace).any():
        axes.plot(time, trace, color=GREY, label="without the beam")
    if np.isfinite(decay_hz):
        label = f"decay: {decay_hz:.5g}{_mark(diagnosis, 'half_bandwidth_hz')}"
        axes.axhline(decay_hz, color=BLUE, linestyle=":", label=label)
    low, high = np.nanpercentile(shown, (2, 98))
    low, high = np.fmin(low, decay_hz), np.fmax(high, decay_hz)
    margin = max(0.2 * (high - low), 0.1 * abs(low), 0.01)
    axes.set_ylim(low - margin, high + margin)


def draw_pulse(panels: Sequence[Axes], cavity: Cavity, pulse: Pulse, diagnosis: Diagnosis) -> None:
    """`PULSE_PANELS` panels against time: the channels' amplitude and phase, and the traces."""
    amplitude, phase, detuning, bandwidth, drift = panels
    timing, samples = cavity.timing_s, pulse.length
    per_second, unit = time_unit(timing.rf_off)
    time = np.arange(samples, dtype=np.float64) * cavity.sample_period_s * per_second
    flattop = slice(cavity.sample(timing.flattop), cavity.sample(timing.rf_off))
    traces = traces_of(diagnosis, samples)
    _draw_channels(amplitude, phase, time, pulse)
    span = (timing.flattop * per_second, timing.rf_off * per_second)
    mean = _draw_mean(detuning, span, diagnosis, "detuning_hz", GREY)
    detuning.plot(time, traces["detuning_hz"], color=GREY, label=f"observer{mean}")
    detuning.set_ylabel("Detuning (Hz)")
    _scale_to(detuning, [traces["detuning_hz"]], flattop)
    _draw_bandwidth(bandwidth, time, traces["half_bandwidth_hz"], diagnosis)
    names = ("receiver_drift_deg", "forward_drift_deg")
    for name in names:
        label, colour, _ = PARTS[LOCATION_OF[name]]
        if np.isfinite(traces[name]).any():
            mean = _draw_mean(drift, span, diagnosis, name, colour)
            drift.plot(time, traces[name], color=colour, label=label + mean)
    _scale_to(drift, [traces[name] for name in names], flattop)
    # A record may be many times as long as its pulse.
    length_s = timing.rf_off - timing.rf_on
    start = max(0.0, timing.rf_on - 0.1 * length_s) * per_second
    end = min(max(time[-1], timing.rf_off * per_second), (timing.rf_off + length_s) * per_second)
    drift.set(ylabel="Phase drift (deg)", xlabel=f"Time ({unit})", xlim=(start, end))
    for axes in panels:
        axes.axvspan(*span, color="0.93", zorder=0, label="flattop" * (axes is detuning))
        if words := loss_words(diagnosis):
            onset = diagnosis.loss_onset_s * per_second
            axes.axvline(onset, color=RED, linestyle="--", label=words * (axes is bandwidth))
        add_legend(axes)
    amplitude.figure.align_ylabels(panels)
