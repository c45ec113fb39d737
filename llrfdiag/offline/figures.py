"""What every figure shares: its style, its kind of file, and how a raw channel is shown."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from llrfdiag.errors import UserError, writing
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.formats.atomic import replacing

# Okabe and Ito's colours, which stay apart for the colour-blind.
BLUE, GREEN, PURPLE, SKY, AMBER = "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"
GREY, RED = "#444444", "#C0392B"
CHANNEL_COLOURS = dict(zip(CHANNELS, itertools.cycle((GREEN, BLUE, PURPLE, "#999999", AMBER, SKY))))

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.5,
    "figure.constrained_layout.w_pad": 0.15,
    "figure.constrained_layout.h_pad": 0.06,
    "lines.linewidth": 1.2,
    # A file's name may hold a dollar sign.
    "text.parse_math": False,
}
# Below this share of a channel's peak, its phase is mostly noise.
_PHASE_FLOOR = 0.05
# Garbage near the largest float would overflow an axis' limits.
_LARGEST = 1e300


def figure_format(path: Path) -> str:
    """The kind of picture that a file's name asks for. Raises UserError if it cannot be drawn."""
    kind = path.suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise UserError(f"{path}: cannot draw a .{kind} file; use .png, .pdf or .svg")
    return kind


@contextlib.contextmanager
def drawing(path: Path, title: str, inches: tuple[float, float]) -> Iterator[Figure]:
    """An empty figure, which is written to `path` if the block ends well."""
    kind = figure_format(path)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=inches, dpi=120, layout="constrained")
        figure.suptitle(title, fontsize=13, fontweight="bold", wrap=True)
        yield figure
        with writing(path), replacing(path) as stream:
            figure.savefig(stream, format=kind)


def time_unit(rf_off_s: float) -> tuple[float, str]:
    """The unit for a pulse's time axis: how many make a second, and its name."""
    return (1e3, "ms") if rf_off_s > 5e-3 else (1e6, "µs")


def polar(row: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """A channel's amplitude, and its phase in degrees, each NaN where there is nothing to draw."""
    known = np.abs(row) < _LARGEST
    row = np.where(known, row, 0)
    size = np.abs(row)
    phase = np.where(size > _PHASE_FLOOR * size.max(), np.angle(row, deg=True), np.nan)
    # No line is drawn across the panel where the phase wraps.
    phase[1:][np.abs(np.diff(phase)) > 180] = np.nan
    return np.where(known, size, np.nan), phase
