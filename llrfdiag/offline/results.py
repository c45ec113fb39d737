"""The results of a whole recording.

Nearly every pulse's result differs from some earlier one's only in its numbers. So only the first
of a kind is judged and put into words, and the others get a copy with their own numbers.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from llrfdiag.config import CavityConfig
from llrfdiag.estimator.analyzer import Diagnoses
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.result import PLACE, Diagnosis
from llrfdiag.estimator.supervision.limits import Limits, comparisons, judge
from llrfdiag.offline.job import Job
from llrfdiag.offline.result import MOST_KINDS, NUMBERS, Kind, Result, completed, result_of

_PLACES = np.array([PLACE[key] for key in NUMBERS])
# The notes that change with every pulse, and that no result shows.
_UNSHOWN = ("decay_jump", "other_forward_drift_deg")


def _kind_of(diagnosis: Diagnosis, config: CavityConfig) -> Kind:
    fields = vars(result_of(0, None, judge(diagnosis, config.limits), config))
    present = [fields[key] is not None for key in NUMBERS]
    return Kind(fields, list(itertools.compress(NUMBERS, present)), present)


def _signatures(found: Diagnoses, limits: Limits) -> list[bytes]:
    """For each pulse, all that its result depends on but for the size of its numbers."""
    notes = (note for name, note in found.notes.items() if name not in _UNSHOWN)
    rows = np.hstack(
        [
            np.column_stack([found.reasons, *notes]).view(np.uint8),
            np.isnan(found.numbers),
            np.isinf(found.numbers),
            comparisons(found.numbers, found.notes["other_forward_drift_deg"], limits),
        ]
    )
    return list(rows.view(f"V{rows.shape[1]}").ravel().tolist())


def results_of(job: Job, calibration: Calibration | None, traces: bool) -> Iterator[Result]:
    """`result_of` each pulse that `Job.diagnose` gives."""
    config, indices = job.config, itertools.count()
    if calibration is None:
        for recorded, diagnosis in itertools.chain.from_iterable(job.diagnose(None, traces)):
            yield result_of(next(indices), recorded.time_ns, diagnosis, config)
        return
    kinds: dict[bytes, Kind] = {}
    for group, found in job.analyze(calibration, traces):
        if len(kinds) >= MOST_KINDS:
            kinds.clear()
        times_ns = (time_ns for series in group for time_ns in series.times_ns)
        rows = _signatures(found, config.limits), found.numbers[:, _PLACES].tolist(), times_ns
        for k, (signature, numbers, time_ns) in enumerate(zip(*rows, strict=True)):
            if k in found.apart:
                yield result_of(next(indices), time_ns, judge(found[k], config.limits), config)
                continue
            if (kind := kinds.get(signature)) is None:
                kind = kinds[signature] = _kind_of(found[k], config)
            fields = kind.fields.copy()
            fields.update(zip(kind.keys, itertools.compress(numbers, kind.present), strict=False))
            yield completed(fields, next(indices), time_ns)
