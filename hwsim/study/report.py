"""The study's outcome as text and as JSON."""

import json
from typing import Any

import numpy as np

from llrfdiag.estimator.model import FloatArray
from llrfdiag.hwsim.settings import PAPER_CAVITY
from llrfdiag.hwsim.study.claims import MISPLACED, verdicts
from llrfdiag.hwsim.study.conditions import Case
from llrfdiag.hwsim.study.runner import Results

# What the first figure shows: the fill and flattop of these cases.
EXAMPLE_CASES = (
    Case("standard", False),
    Case("proposed", False),
    Case("shipped", False),
    Case("proposed", True),
    Case("shipped", True),
)
EXAMPLE_SAMPLES = slice(5, PAPER_CAVITY.sample(PAPER_CAVITY.timing_s.rf_off), 5)

_HEADINGS = ("amplitude %", "phase deg", "detuning Hz", "forward deg", "receiver deg")


def _traces(rows: list[FloatArray]) -> dict[str, Any]:
    values = np.array(rows)[:, :, EXAMPLE_SAMPLES].round(4)
    known = np.where(np.isfinite(values), values, np.array(None))
    return {name: known[:, row].tolist() for row, name in enumerate(MISPLACED)}


def as_json(results: Results) -> str:
    """The numbers behind all three figures, and the verdicts.

    runs, seed, conditions  What was run.
    thresholds  A list for each error: amplitude_percent, phase_deg, detuning_hz, forward_drift_deg
                and receiver_drift_deg.
    cases       Each has observer, beam, receiver_drift and errors. Each error has:
                rms, and unknown_share, the samples with no estimate, which exceed every threshold;
                likelihood, the share of realizations past each threshold, as a flattop mean;
                likelihood_of_mean, the share whose mean absolute error is past it, which is how
                the paper's captions read.
    claims      Each has claim, beam, held and evidence.
    examples    The first figure: time_s, truth and estimates, as [realization, time].
    """
    samples = np.arange(EXAMPLE_SAMPLES.stop)[EXAMPLE_SAMPLES]
    examples = {
        "time_s": (samples * PAPER_CAVITY.sample_period_s).round(9).tolist(),
        "truth": _traces([outcome.truth for outcome in results.examples[EXAMPLE_CASES[0]]]),
        "estimates": [
            {**case._asdict(), **_traces([outcome.estimates for outcome in results.examples[case]])}
            for case in EXAMPLE_CASES
        ],
    }
    claims = [verdict._asdict() for verdict in verdicts(results)]
    return json.dumps(
        {**results.to_dict(), "claims": claims, "examples": examples}, allow_nan=False
    )


def as_text(results: Results) -> str:
    """A table of rms errors, and the verdicts."""
    lines = [
        f"{results.runs} realizations, seed {results.seed}; rms error over the flattop",
        "",
        " " * 12 + "".join(f"{heading:>13}" for heading in _HEADINGS),
    ]
    group = ""
    for case, errors in results.errors.items():
        title = "With beam" if case.beam else "Without beam"
        title += "" if case.receiver_drift else ", receiver drift at zero"
        if title != group:
            lines.append(group := title)
        sizes = (error["rms"] for error in errors.values())
        cells = ("-" if s is None else f"{s:.0f}" if s >= 1000 else f"{s:.3g}" for s in sizes)
        lines.append(f"  {case.observer:<10}" + "".join(f"{cell:>13}" for cell in cells))
    lines += ["", "The paper's claims (standard against proposed)"]
    for verdict in verdicts(results):
        if not verdict.beam:
            lines.append(verdict.claim)
        outcome = "held" if verdict.held else "DID NOT HOLD"
        lines.append(
            f"  {'with' if verdict.beam else 'without'} beam, {outcome}: {verdict.evidence}"
        )
    return "\n".join(lines)
