"""Where RF starts and ends in a raw forward wave."""

import numpy as np

from llrfdiag.estimator import tuning
from llrfdiag.estimator.model import FORWARD, PICKUP, Cavity, ComplexArray, FloatArray


def timing_slack(cavity: Cavity) -> float:
    """By how many samples an edge may miss its configured time."""
    return max(
        tuning.FEWEST_SAMPLES, tuning.TIMING_SLACK * (cavity.windows.off - cavity.windows.on)
    )


def typical_size(size: FloatArray) -> float:
    """sum(size^2) / sum(size), of amplitudes [samples]: that of a wave while it is on."""
    return float(size @ size / (size.sum() + 1e-300))


def rf_edges(wave: ComplexArray | FloatArray, slack: float) -> tuple[int, int]:
    """Where a raw forward wave [samples] starts, and where it ends: at its last large drop.

    It starts at RF_ON_SHARE of its `typical_size`, and a large drop is WEAK_FIELD of that. A level
    would not do for the end, since cross-talk can leave half of it in the decay.
    An edge may take `slack` samples.
    """
    size = np.abs(wave)
    typical = typical_size(size)
    start = int((np.minimum(size[:-1], size[1:]) >= tuning.RF_ON_SHARE * typical).argmax())
    sums, edge = np.concatenate(([0], size.cumsum())), np.arange(1, size.size)
    reach = round(slack / 2)
    low, high = np.maximum(edge - reach, 0), np.minimum(edge + reach, size.size)
    drops = (sums[edge] - sums[low]) / (edge - low) - (sums[high] - sums[edge]) / (high - edge)
    large = np.flatnonzero(drops[: -tuning.FEWEST_SAMPLES // 2] > tuning.WEAK_FIELD * typical)
    if not large.size:
        return start, size.size
    near = max(0, large[-1] - reach)
    return start, int(edge[near + drops[near : large[-1] + 1].argmax()])


def source_wave(pulse: ComplexArray, slack: float, rf_end: int | None = None) -> ComplexArray:
    """The forward wave of a raw pulse [channels, samples], less what follows the field.

        F = source + c x

    A source that is no matched load returns a part of what the cavity emits. Forward then decays
    with the field after RF off, and may even rise there. The decay gives c, and what is left ends
    with the RF. Forward stays as it is if that part is weak, or if the decay does not show it.
    `rf_end` is that of forward's `rf_edges`, if it is already known.
    """
    field, forward = pulse[PICKUP], pulse[FORWARD]
    size = np.abs(field)
    level = typical_size(size)
    start = rf_edges(forward, slack)[1] if rf_end is None else rf_end
    if start == size.size:
        # Forward has no large drop, so the decay starts where the field has left its level.
        start = int(np.flatnonzero(size >= (1 - tuning.WEAK_FIELD) * level).max(initial=start))
    y, f = field[start:], forward[start:]
    if y.size < tuning.FEWEST_SAMPLES or not np.abs(y).max(initial=0) > tuning.FREE_DECAY * level:
        return np.asarray(forward)
    returned = np.vdot(y, f) / np.vdot(y, y) * field
    follows = np.linalg.norm(f - returned[start:]) < tuning.BETTER_READING * np.linalg.norm(f)
    strong = np.linalg.norm(returned) > tuning.WEAK_FIELD * np.linalg.norm(forward)
    source = forward - returned
    # A channel that only follows the field, as another pickup would, has no source to show.
    driven = np.linalg.norm(source) > tuning.WEAK_FIELD * np.linalg.norm(forward)
    return np.asarray(source if follows and strong and driven else forward)


def pulse_edges(pulse: ComplexArray, slack: float) -> tuple[int, int]:
    """As `rf_edges`, for a raw pulse [channels, samples] whose source may reflect."""
    edges = rf_edges(pulse[FORWARD], slack)
    source = source_wave(pulse, slack, edges[1])
    return edges if np.may_share_memory(source, pulse) else rf_edges(source, slack)
