"""The top of the figure of `analyze --plot`: the comparison that decided each fault."""

import textwrap

from matplotlib.figure import SubFigure

from llrfdiag.estimator.blame_curves import USUAL, blame_curves, heading, worst_first
from llrfdiag.estimator.model import Cavity
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.limits import Limits, faults
from llrfdiag.offline.figures import BLUE, GREY, RED, time_unit
from llrfdiag.offline.panels import add_legend

# The height of one comparison, in inches.
ROW_INCHES = 2.6
# So many characters of a title fit in an inch.
_PER_INCH = 11


def shown_keys(diagnosis: Diagnosis, limits: Limits) -> list[str]:
    """The values whose comparisons are drawn; none for a pulse without traces."""
    keys = worst_first(faults(diagnosis, limits), diagnosis, limits) or [USUAL]
    return keys if diagnosis.traces else []


def draw_blame(
    figure: SubFigure, key: str, cavity: Cavity, diagnosis: Diagnosis, limits: Limits
) -> None:
    """The two curves, and beside them their gap between the minor limits."""
    curves, blamed = blame_curves(key, diagnosis, limits), bool(faults(diagnosis, limits))
    width = int(_PER_INCH * figure.bbox.width / figure.dpi)
    title = f"{heading(key, diagnosis, blamed=blamed)}\n{textwrap.fill(curves.title, width)}"
    figure.suptitle(title, fontsize=11)
    if not curves.time_s.size:
        return
    per_second, unit = time_unit(cavity.timing_s.rf_off)
    time, (both, gap) = curves.time_s * per_second, figure.subplots(1, 2, sharex=True)
    both.plot(time, curves.expected, color=BLUE, linewidth=3, alpha=0.6, label=curves.expected_name)
    both.plot(time, curves.measured, color="black", label=curves.measured_name)
    both.set(ylabel=curves.axis, xlabel=f"Time ({unit})")
    # Noise must not fill the panel of two curves that agree.
    low, high = both.get_ylim()
    spare = max(0.0, 2 * curves.least - (high - low)) / 2
    both.set_ylim(low - spare, high + spare)
    gap.axhline(0, color=BLUE, linewidth=3, alpha=0.6)
    gap.hlines(
        [-curves.limit, curves.limit], time[0], time[-1], GREY, "dashed", label="minor limit"
    )
    gap.plot(time, curves.gap, color=RED if blamed else "black", label="gap")
    gap.set(ylabel=curves.gap_axis, xlabel=f"Time ({unit})")
    add_legend(both)
    add_legend(gap)
