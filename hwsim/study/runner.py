"""Runs the realizations, and gathers the numbers behind the figures."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any, NamedTuple

from llrfdiag.hwsim.study.conditions import CASES, Case, Conditions
from llrfdiag.hwsim.study.realization import Bench, StudyRun
from llrfdiag.hwsim.study.tally import ERRORS, Tally, thresholds

# Sums are taken chunk by chunk in a fixed order, so they do not depend on the number of cores.
_CHUNK = 100
_EXAMPLES = 10
# The compiled loops release the GIL, but what lies between them limits the gain beyond this.
_MAX_THREADS = 4


class Results(NamedTuple):
    """For each case, `Tally.summary` and the first realizations in full."""

    runs: int
    seed: int
    conditions: Conditions
    errors: dict[Case, dict[str, dict[str, Any]]]
    examples: dict[Case, list[StudyRun]]

    def to_dict(self) -> dict[str, Any]:
        """The statistics as plain JSON types."""
        return {
            "runs": self.runs,
            "seed": self.seed,
            "conditions": asdict(self.conditions),
            "thresholds": {error: thresholds(error) for error in ERRORS},
            "cases": [{**case._asdict(), "errors": self.errors[case]} for case in self.errors],
        }


def _chunk(conditions: Conditions, seed: int, indices: range) -> dict[Case, Tally]:
    bench, tallies = Bench(conditions), {case: Tally() for case in CASES}
    for index in indices:
        drawn = bench.draw(seed, index)
        for case, tally in tallies.items():
            tally.add(bench.play(drawn, case), bench.program)
    return tallies


def run_study(
    runs: int, seed: int, conditions: Conditions, progress: Callable[[int], object] = bool
) -> Results:
    """Play every case on the same realizations. `progress` hears how many are done."""
    bench = Bench(conditions)
    first = [bench.draw(seed, index) for index in range(min(runs, _EXAMPLES))]
    examples = {case: [bench.play(drawn, case) for drawn in first] for case in CASES}

    chunks = [range(start, min(start + _CHUNK, runs)) for start in range(0, runs, _CHUNK)]
    totals = {case: Tally() for case in CASES}
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS))
    try:
        done = pool.map(lambda indices: _chunk(conditions, seed, indices), chunks)
        for indices, tallies in zip(chunks, done, strict=True):
            for case, tally in tallies.items():
                totals[case].merge(tally)
            progress(indices.stop)
    finally:
        # After Ctrl-C, only the chunks that have begun are waited for.
        pool.shutdown(cancel_futures=True)
    errors = {case: tally.summary() for case, tally in totals.items()}
    return Results(runs, seed, conditions, errors, examples)
