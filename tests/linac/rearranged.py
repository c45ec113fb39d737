"""A linac's readings as another layout has them."""

import math

from benchmarks.linac.seconds import layout


def rearranged(second, names):
    """A station that the snapshot lacks has no reading."""
    known = layout(len(second.values)).cavities
    rows = [known.index(name) if name in known else 0 for name in names]
    arrays = second.values, second.sigmas, second.centres, second.limits
    values, *others = (array[rows] for array in arrays)
    values[[name not in known for name in names]] = math.nan
    return type(second)(second.time_ns, values, *others, dict.fromkeys(range(len(names)), 0))
