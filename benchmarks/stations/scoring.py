"""The verdict on one station, from llrfdiag's public API alone.

right  Of the healthy pulses, at most 1 % are refused, 1 % blame falsely and 5 % lack detuning or a
       drift. At least 95 % of each fault's pulses name it and nothing false. The rms errors are
       within 3 % of the half-bandwidth and 0.3 degrees.
wrong  Over 1 % of the healthy pulses, or of all, blame falsely; or a value errs past its bar
       with under 95 % of its errors inside three sigmas.
short  Anything else: llrfdiag falls short, and does not mislead. So is a refused calibration.

Blame is false if the part's true value is under 0.7 of its limit. Errors are those of all test
pulses, the faulty ones included. An undecided value counts as lacking.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import llrfdiag
from benchmarks.stations.trials import BLAMED, HEALTHY, Trial
from llrfdiag.estimator.model import FloatArray
from llrfdiag.hwsim.truth import Truth

__all__ = ["SIGMAS", "Accuracy", "Score", "Summary", "score", "summarize"]

# The values that are scored, and the result's attribute for the uncertainty of each.
SIGMAS = {
    "detuning_hz": "detuning_sigma_hz",
    "forward_drift_deg": "forward_drift_sigma_deg",
    "receiver_drift_deg": "receiver_drift_sigma_deg",
}
# The default minor limits, and the bars on the rms errors.
_LIMIT_HALF_BANDWIDTHS, _LIMIT_DEG, _LIMIT_DB, _LIMIT_DISTORTION_PERCENT = 0.1, 1.0, 0.2, 1.0
_BAR_HALF_BANDWIDTHS, _BAR_DEG = 0.03, 0.3
_FALSE_BELOW = 0.7


class Accuracy(NamedTuple):
    """The errors of one value over the pulses that gave it. NaN where there is nothing to go by."""

    count: int
    rms: float
    # An error that comes without a sigma is not inside.
    inside_three_sigmas: float
    # The rms of the sigmas over that of the errors: 1 if they are honest, and less if too bold.
    sigma_ratio: float


class Score(NamedTuple):
    """One station's verdict and figures. Shares go from 0 to 1."""

    verdict: str
    # Each bar that was missed, in words.
    why: list[str]
    # Shares of the healthy pulses. A refused pulse does not count as unknown too.
    refused: float
    false_blame: float
    unknown: float
    # By the keys of `BLAMED`: the share of the fault's pulses that name it and nothing false.
    named: dict[str, float]
    # By the keys of `SIGMAS`. Empty, as is `named`, if the calibration was refused.
    accuracy: dict[str, Accuracy]
    # The rms error of `forward_distortion_percent`, which has no bar.
    distortion_error_percent: float


class Summary(NamedTuple):
    """A campaign's figures."""

    right: float
    wrong: float
    inside_three_sigmas: float
    # Over every value of every station.
    median_sigma_ratio: float


def _decided(source: llrfdiag.Result | Truth, name: str) -> float | None:
    return None if name in getattr(source, "undecided", ()) else getattr(source, name, None)


def _column(sources: Sequence[llrfdiag.Result] | Sequence[Truth], name: str) -> FloatArray:
    """One value of each pulse; NaN where it is lacking, or where results have no such value."""
    return np.array([_decided(source, name) for source in sources], np.float64)


def _rms(values: FloatArray) -> float:
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if len(known) else math.nan


def _shares_of_limit(truth: Truth, half_bandwidth_hz: float) -> dict[str, float]:
    """How far each part truly is towards its limit. The campaign leaves all others near zero."""
    return {
        "detuning": abs(truth.detuning_hz) / (_LIMIT_HALF_BANDWIDTHS * half_bandwidth_hz),
        "forward_chain": max(
            abs(truth.forward_drift_deg) / _LIMIT_DEG,
            abs(truth.forward_gain_db) / _LIMIT_DB,
            truth.forward_distortion_percent / _LIMIT_DISTORTION_PERCENT,
        ),
        "receiver_chain": abs(truth.receiver_drift_deg) / _LIMIT_DEG,
    }


def _accuracy(errors: FloatArray, sigmas: FloatArray) -> Accuracy:
    known = np.isfinite(errors)
    if not known.any():
        return Accuracy(0, math.nan, math.nan, math.nan)
    errors, sigmas = errors[known], sigmas[known]
    inside = float(np.mean(abs(errors) <= 3 * sigmas))
    return Accuracy(len(errors), _rms(errors), inside, _rms(sigmas) / _rms(errors))


def _commonest(words: Sequence[str]) -> str:
    return "; ".join(f"{count} x {word}" for word, count in Counter(words).most_common(3))


class _Judged(NamedTuple):
    """One test pulse."""

    result: llrfdiag.Result
    # The parts that it blames falsely, and what is amiss with how it names the injected fault.
    false: list[str]
    amiss: str


def _judge(result: llrfdiag.Result, truth: Truth, case: str, half_bandwidth_hz: float) -> _Judged:
    shares, part = _shares_of_limit(truth, half_bandwidth_hz), BLAMED.get(case)
    false = [blamed for blamed in result.faults if shares.get(blamed, 0) < _FALSE_BELOW]
    amiss = ""
    if not result.valid:
        amiss = f"refused: {result.reason}"
    elif false:
        amiss = f"blames {' and '.join(false)}"
    # High-voltage jitter can take a pulse of a drifted chain back inside the limit.
    elif part and part not in result.faults and shares[part] >= 1:
        amiss = "not named"
    return _Judged(result, false, amiss)


def score(trial: Trial) -> Score:
    """Calibrate, analyse the test pulses, and hold the results against the truth."""
    try:
        calibration = llrfdiag.calibrate(trial.config, trial.calibration)
    except llrfdiag.UserError as error:
        nan = math.nan
        return Score("short", [f"calibration refused: {error}"], nan, nan, nan, {}, {}, nan)
    return _score(list(llrfdiag.analyze(trial.config, trial.test, calibration=calibration)), trial)


def _score(results: Sequence[llrfdiag.Result], trial: Trial) -> Score:
    design, cases, truths = trial.truth
    hz = design.cavity.half_bandwidth_hz
    judged: dict[str, list[_Judged]] = {case: [] for case in cases}
    for result, truth, case in zip(results, truths, cases, strict=True):
        judged[case].append(_judge(result, truth, case, hz))
    why: list[str] = []

    def share(case: str, title: str, findings: list[str], most: float) -> float:
        found = len(findings) / len(judged[case])
        if found > most:
            why.append(f"{found:.0%} of {case} pulses {title}: {_commonest(findings)}")
        return found

    healthy = [each.result for each in judged[HEALTHY]]
    refused = share(HEALTHY, "refused", [r.reason for r in healthy if not r.valid], 0.01)
    blames = [" and ".join(each.false) for each in judged[HEALTHY] if each.false]
    false_blame = share(HEALTHY, "blame falsely", blames, 0.01)
    gaps = [" and ".join(n for n in SIGMAS if _decided(r, n) is None) for r in healthy if r.valid]
    unknown = share(HEALTHY, "lack a value", [gap for gap in gaps if gap], 0.05)
    named = {
        case: 1 - share(case, "missed", [each.amiss for each in judged[case] if each.amiss], 0.05)
        for case in BLAMED
    }

    def errors(name: str) -> FloatArray:
        return _column(results, name) - _column(truths, name)

    blaming = sum(bool(each.false) for pulses in judged.values() for each in pulses)
    accuracy, misleads = {}, false_blame > 0.01 or blaming > 0.01 * len(results)
    for name, sigma in SIGMAS.items():
        found = accuracy[name] = _accuracy(errors(name), _column(results, sigma))
        bar = _BAR_HALF_BANDWIDTHS * hz if name == "detuning_hz" else _BAR_DEG
        if found.rms > bar:
            misleads |= found.inside_three_sigmas < 0.95
            why.append(
                f"{name} errs by {found.rms:.3g} rms, past {bar:.3g}, "
                f"with {found.inside_three_sigmas:.0%} inside three sigmas"
            )
    verdict = "wrong" if misleads else "short" if why else "right"
    distortion = _rms(errors("forward_distortion_percent"))
    return Score(verdict, why, refused, false_blame, unknown, named, accuracy, distortion)


def summarize(scores: Sequence[Score]) -> Summary:
    """The shares of stations and of errors, and how well the sigmas match the errors."""
    verdicts = Counter(each.verdict for each in scores)
    values = [found for each in scores for found in each.accuracy.values() if found.count]
    inside = sum(found.count * found.inside_three_sigmas for found in values)
    ratios = [found.sigma_ratio for found in values if math.isfinite(found.sigma_ratio)]
    return Summary(
        verdicts["right"] / len(scores),
        verdicts["wrong"] / len(scores),
        inside / sum(found.count for found in values) if values else math.nan,
        float(np.median(ratios)) if ratios else math.nan,
    )
