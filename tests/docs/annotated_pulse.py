"""The picture of one simulated pulse, with its parts named."""

import numpy as np
from matplotlib.figure import Figure

from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED
from llrfdiag.hwsim.settings import SUPERCONDUCTING_CAVITY
from llrfdiag.hwsim.station import SimulatedStation

_TRACES = {
    "pickup": (PICKUP, "#009E73"),
    "forward": (FORWARD, "#0072B2"),
    "reflected": (REFLECTED, "#CC79A7"),
}
_DETUNING_HZ = 60


def draw(path):
    # This cavity is slow enough for its decay to be seen.
    station = SimulatedStation(SUPERCONDUCTING_CAVITY, samples=2000)
    station.operate(beam_share=1)
    station.inject(detuning_hz=_DETUNING_HZ)
    pulse, _ = station.next_pulse()
    cavity = station.cavity
    time_us = np.arange(pulse.shape[1]) * cavity.sample_period_s * 1e6
    at = {name: 1e6 * time_s for name, time_s in vars(cavity.timing_s).items()}

    figure = Figure((9, 6), dpi=100, layout="constrained")
    amplitude, phase = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    for name, (row, colour) in _TRACES.items():
        amplitude.plot(time_us, abs(pulse[row]), color=colour, label=name)
    for name in ("pickup", "forward"):
        row, colour = _TRACES[name]
        # Without a signal there is no phase.
        degrees = np.where(abs(pulse[row]) > 0.05, np.angle(pulse[row], deg=True), np.nan)
        phase.plot(time_us, degrees, color=colour)

    edges = [at["rf_on"], at["flattop"], at["rf_off"], time_us[-1]]
    for name, start, end in zip(("fill", "flattop", "decay"), edges, edges[1:], strict=False):
        amplitude.text(
            (start + end) / 2,
            0.94,
            name,
            transform=amplitude.get_xaxis_transform(),
            ha="center",
            size=13,
            weight="bold",
        )
    for axes in (amplitude, phase):
        axes.axvspan(at["beam_on"], at["beam_off"], color="0.93", zorder=0)
        for edge in edges[:-1]:
            axes.axvline(edge, color="0.5", linewidth=0.8, linestyle="--")
    top = amplitude.secondary_xaxis("top")
    top.set_xticks(edges[:-1], ["rf_on", "flattop", "rf_off"], family="monospace")

    def note(axes, text, name, when_us, place):
        [line] = [each for each in axes.lines if each.get_color() == _TRACES[name][1]]
        point = when_us, np.interp(when_us, *line.get_data())
        axes.annotate(
            text,
            point,
            place,
            textcoords="axes fraction",
            va="center",
            arrowprops={"arrowstyle": "->", "color": "0.3"},
        )

    note(
        amplitude,
        "Feedback holds the pickup steady.\nBeam passes in the grey stretch.",
        "pickup",
        900,
        (0.31, 0.66),
    )
    note(
        amplitude,
        "With the drive off, the rate of\ndecay gives the loaded Q.",
        "pickup",
        1650,
        (0.68, 0.1),
    )
    note(phase, "The free field turns\nat the detuning.", "pickup", 1700, (0.76, 0.25))
    note(
        phase,
        "Forward turns away from the field\nto make up for detuning and beam.",
        "forward",
        900,
        (0.31, 0.3),
    )
    amplitude.set(ylabel="Amplitude, with the field as 1", xlim=(0, time_us[-1]), ylim=(0, None))
    amplitude.set_ylim(top=1.15 * amplitude.get_ylim()[1])
    amplitude.legend(loc=(0.84, 0.66))
    phase.set(xlabel="Time from sample 0, µs", ylabel="Phase, degrees")
    figure.savefig(path)
