"""The results of a whole recording.

Nearly every pulse's result differs from some earlier one's only in its numbers. So only the first
of a kind is judged and put into words, and the others get a copy with their own numbers.
"""

import itertools
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import FloatArray
from llrfdiag.estimator.result import COLUMN, PLACE, Diagnosis
from llrfdiag.estimator.rows import NOTE_COLUMNS, REASON_COLUMNS
from llrfdiag.estimator.supervision.limits import Limits, comparisons, judge
from llrfdiag.offline.job import Job, in_groups
from llrfdiag.offline.result import MOST_KINDS, NUMBERS, Result, completed, result_of

# The notes that change with every pulse, and that no result shows.
_UNSHOWN = ("decay_jump", "other_forward_drift_deg")
_OTHER_DRIFT = NOTE_COLUMNS["other_forward_drift_deg"]
_TELLING = np.array(
    [*REASON_COLUMNS, *(it for name, it in NOTE_COLUMNS.items() if name not in _UNSHOWN)]
)
# Pulses. For fewer, numpy's calls would take longer than their work.
_COMPARED_AT_ONCE = 500


class _Pattern(NamedTuple):
    """A result's fields, the keys of its known numbers, and what reads those from a pulse's row."""

    fields: dict[str, Any]
    keys: list[str]
    reader: struct.Struct


def _pattern_of(diagnosis: Diagnosis, config: CavityConfig) -> _Pattern:
    fields = vars(result_of(0, None, judge(diagnosis, config.limits), config))
    known = {PLACE[key]: key for key in NUMBERS if fields[key] is not None}
    layout = ("d" if place in known else "8x" for place in range(2 * len(COLUMN)))
    return _Pattern(fields, [known[it] for it in sorted(known)], struct.Struct("".join(layout)))


def _signatures(table: FloatArray, limits: Limits) -> list[bytes]:
    """For each row of `Diagnoses.table`, all that its result depends on but its numbers' size."""
    numbers, other_deg = table[:, : 2 * len(COLUMN)], table[:, _OTHER_DRIFT]
    rows = np.hstack(
        [
            table.take(_TELLING, axis=1).view(np.uint8),
            np.isnan(numbers),
            np.isinf(numbers),
            comparisons(numbers, other_deg, limits),
        ]
    )
    return list(rows.view(f"V{rows.shape[1]}").ravel().tolist())


def results_of(job: Job, calibration: Calibration | None, traces: bool) -> Iterator[Result]:
    """`result_of` each pulse that `Job.diagnose` gives."""
    config, indices = job.config, itertools.count()
    if calibration is None:
        for each in job.diagnose(None, traces):
            yield result_of(next(indices), each.time_ns, each.diagnosis, config)
        return
    patterns: dict[bytes, _Pattern] = {}
    analysed = (
        (found, [time_ns for series in group for time_ns in series.times_ns])
        for group, found in job.analyze(calibration, traces)
    )
    for some in in_groups(analysed, lambda it: len(it[0]), 1 if traces else _COMPARED_AT_ONCE):
        if len(patterns) >= MOST_KINDS:
            patterns.clear()
        signatures = iter(_signatures(np.vstack([found.table for found, _ in some]), config.limits))
        for found, times_ns in some:
            table, width = found.table.tobytes(), found.table.strides[0]
            for k, time_ns in enumerate(times_ns):
                index, signature = next(indices), next(signatures)
                if k in found.apart:
                    yield result_of(index, time_ns, judge(found[k], config.limits), config)
                    continue
                if (pattern := patterns.get(signature)) is None:
                    pattern = patterns[signature] = _pattern_of(found[k], config)
                fields, numbers = (
                    pattern.fields.copy(),
                    pattern.reader.unpack_from(table, k * width),
                )
                fields.update(zip(pattern.keys, numbers))  # noqa: B905 - a keyword slows it by half
                yield completed(fields, index, time_ns)
