"""The paper's four claims, each judged by a stated criterion."""

from typing import NamedTuple

from llrfdiag.hwsim.study.conditions import Case
from llrfdiag.hwsim.study.runner import Results
from llrfdiag.hwsim.study.tally import thresholds

# The paper gives no margins. These are usual for a proton linac.
_AMPLITUDE_PERCENT = _PHASE_DEG = 0.1
# The error past which a channel counts as falsely localized.
MISPLACED = {"detuning_hz": 100.0, "forward_drift_deg": 0.1, "receiver_drift_deg": 0.1}
_CATCH_UP_RATIO = 2
_ORDERS_RATIO = 100
_PAPERS = ("standard", "proposed")


class ClaimResult(NamedTuple):
    """Whether a claim held, with or without beam."""

    claim: str
    beam: bool
    held: bool
    evidence: str


def _judge(results: Results, beam: bool) -> list[ClaimResult]:
    def rms(error: str, receiver_drift: bool) -> list[float]:
        return [results.errors[Case(name, beam, receiver_drift)][error]["rms"] for name in _PAPERS]

    def misplaced(error: str) -> list[float]:
        index = thresholds(error).index(MISPLACED[error])
        return [results.errors[Case(name, beam)][error]["likelihood"][index] for name in _PAPERS]

    def both(values: list[float], units: str = "") -> str:
        return f"{values[0]:.3g}{units} against {values[1]:.3g}{units}"

    amplitude, phase = rms("amplitude_percent", False), rms("phase_deg", False)
    drifting = rms("phase_deg", True)
    wrong = {error: misplaced(error) for error in MISPLACED}
    judged = {
        "Both observers regulate the field": (
            max(amplitude) < _AMPLITUDE_PERCENT and max(phase) < _PHASE_DEG,
            f"amplitude {both(amplitude, ' %')}, phase {both(phase, ' deg')}",
        ),
        "Only the proposed one holds the true phase under receiver drift": (
            drifting[1] < _PHASE_DEG <= drifting[0],
            f"phase {both(drifting, ' deg')}",
        ),
        "With receiver drift at zero the standard one catches up": (
            phase[0] < _CATCH_UP_RATIO * phase[1],
            f"phase {both(phase, ' deg')}",
        ),
        "False localization falls by orders of magnitude": (
            all(standard > _ORDERS_RATIO * proposed for standard, proposed in wrong.values()),
            ", ".join(f"{error.partition('_')[0]} {both(pair)}" for error, pair in wrong.items()),
        ),
    }
    return [ClaimResult(claim, beam, held, evidence) for claim, (held, evidence) in judged.items()]


def verdicts(results: Results) -> list[ClaimResult]:
    """Each claim without beam and then with it. The evidence sets standard against proposed."""
    pairs = zip(_judge(results, False), _judge(results, True), strict=True)
    return [verdict for pair in pairs for verdict in pair]
