"""A recording's results, made for many pulses at once, against each pulse analysed by itself."""

import dataclasses

import numpy as np
import pytest

from llrfdiag.config import config_from_dict
from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.estimator.result import COLUMN, Diagnosis, Status
from llrfdiag.estimator.supervision.limits import (
    LOCATION_OF,
    Band,
    comparisons,
    faults,
    judge,
)
from llrfdiag.offline.job import open_job
from llrfdiag.offline.result import result_of
from llrfdiag.offline.results import results_of
from tests.estimator.support import shared
from tests.estimator.test_compiled import with_rare_pulses


def through(diagnoses, key):
    """Limits that split these pulses: by their value, and by whether it is too uncertain."""
    known = [(getattr(it, key), it.sigma(key)) for it in diagnoses if it.sigma(key) > 0]
    value, sigma = np.median(known or [(0, 1)], axis=0)
    return Band(value - 9 * sigma, value - 6 * sigma, value, value + 3 * sigma)


@pytest.mark.parametrize("name", ["imperfect", "reference", "superconducting"])
def test_no_result_depends_on_the_pulses_that_it_is_made_with(name):
    bench = shared(name)
    pulses = np.array(with_rare_pulses(bench) + with_rare_pulses(bench))
    times_ns = 1_800_000_000 * 10**9 + np.arange(len(pulses)) * 10**7
    arrays = dict(zip(CHANNELS, pulses.swapaxes(0, 1), strict=False), time_ns=times_ns)
    alone = list(map(Analyzer(bench.cavity, bench.calibration).analyze, pulses))
    keys = {key: it for key, it in dataclasses.asdict(bench.cavity).items() if it is not None}
    with open_job(config_from_dict({"cavities": {"A": keys}}), arrays, None) as job:
        for limits in (job.config.limits, {key: through(alone, key) for key in LOCATION_OF}):
            config = dataclasses.replace(job.config, limits=limits)
            expected = [
                result_of(index, int(times_ns[index]), judge(diagnosis, limits), config)
                for index, diagnosis in enumerate(alone)
            ]
            found = results_of(dataclasses.replace(job, config=config), bench.calibration, False)
            for result, other in zip(found, expected, strict=True):
                assert list(result.to_dict().items()) == list(other.to_dict().items())
                # What a caller does to one result reaches no other.
                result.faults.append("x"), result.undecided.append("x"), result.unknown.clear()


@pytest.mark.parametrize("key", LOCATION_OF)
def test_pulses_whose_comparisons_agree_are_judged_alike(key):
    rng, count = np.random.default_rng(0), 300
    limits = dict.fromkeys(LOCATION_OF, Band(-4, -2, 1, 3))
    numbers = np.zeros((count, 2, len(COLUMN)))
    # On a grid, so that some lie on a limit.
    numbers[:, :, COLUMN[key]] = rng.integers((-12, 0), (12, 4), (count, 2)) / (2, 4)
    others = rng.choice([np.nan, -2, 0, 1], count)
    rows, verdicts = comparisons(numbers.reshape(count, -1), others, limits), {}
    for row, (values, sigmas), other in zip(rows, numbers.tolist(), others, strict=True):
        diagnosis = Diagnosis(
            Status.OK, values=tuple(values), sigmas=tuple(sigmas), other_forward_drift_deg=other
        )
        judged = judge(diagnosis, limits)
        verdict = judged.reasons, faults(judged, limits)
        assert verdicts.setdefault(row.tobytes(), verdict) == verdict
    assert len(set(map(repr, verdicts.values()))) >= 3
