"""The foot of the figure of `analyze --plot`: the spectrum of the detuning."""

from matplotlib.axes import Axes

from llrfdiag.estimator.microphonics.spectrum import Spectrum
from llrfdiag.estimator.microphonics.text import describe_line
from llrfdiag.offline.figures import AMBER, BLUE, GREEN, GREY, PURPLE, SKY
from llrfdiag.offline.panels import add_legend

_MARKS = ((AMBER, "v"), (BLUE, "o"), (GREEN, "s"), (PURPLE, "D"), (SKY, "^"))


def draw_spectrum(axes: Axes, spectrum: Spectrum) -> None:
    """A spectrum that is known, with its lines marked above their peaks."""
    frequencies, amplitudes = spectrum.frequencies_hz, spectrum.amplitudes_hz
    rate_hz, top = spectrum.pulse_rate_hz, float(amplitudes.max()) or 1.0
    axes.plot(frequencies, amplitudes, color=GREY, linewidth=1)
    for line, (colour, marker) in zip(spectrum.lines, _MARKS, strict=False):
        peak = amplitudes[abs(frequencies - line.frequency_hz) < rate_hz / 200].max()
        label = describe_line(line, rate_hz, brief=True)
        axes.plot(
            line.frequency_hz, peak + 0.1 * top, marker, color=colour, label=label, clip_on=False
        )
    axes.set(
        xlim=(0, rate_hz / 2),
        ylim=(0, 1.2 * top),
        ylabel="Detuning (Hz rms)",
        xlabel=f"Frequency f (Hz). {rate_hz:.4g} Hz - f and {rate_hz:.4g} Hz + f look the same",
    )
    add_legend(axes)
