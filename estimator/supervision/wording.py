"""The words and the numbers of the events that a supervisor logs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from llrfdiag.estimator.quantities import ALARMED, QUANTITIES, Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.advice import INSPECT_CAUSE, describe
from llrfdiag.estimator.supervision.events import EventKind
from llrfdiag.estimator.supervision.limits import Limits
from llrfdiag.estimator.supervision.losses import (
    Outcome,
    SuddenLoss,
    has_onset,
    is_unsearched,
    loss_began,
)
from llrfdiag.estimator.supervision.parts import PartAlarm

LEVELS = ("", "MINOR", "MAJOR")
ARC_OR_QUENCH = "Arc/quench"
_INSPECT = "Inspect vacuum, arc detectors, cooling and the input coupler."
_UNNAMED = f"The pulse does not show whether it was an arc or a quench. {_INSPECT}"
_UNSEARCHED = f"There was no time to search the pulse, so it may be an arc or a quench. {_INSPECT}"
_OUTCOMES = {
    Outcome.CAME_BACK: "and came back",
    Outcome.PULSES_STOPPED: "and then the pulses stopped",
    Outcome.RF_OFF: "and then the RF went off",
    Outcome.WENT_ON: "and did not come back",
    Outcome.UNSEEN: "and the next pulse did not show whether it came back",
    Outcome.NOT_FOLLOWED: "and what followed was not seen",
}


class Worded(NamedTuple):
    """An `Event` without its station and times."""

    kind: EventKind
    text: str
    parts: tuple[Location, ...] = ()
    severity: int = 0
    values: Mapping[str, float] = {}


def _known(pulse: Diagnosis, *keys: str) -> dict[str, float]:
    return {key: float(getattr(pulse, key)) for key in keys if math.isfinite(getattr(pulse, key))}


def loss_name(pulse: Diagnosis) -> str:
    """What an operator calls the loss that began in this pulse; empty if none did."""
    return pulse.loss_kind.title() or ARC_OR_QUENCH * loss_began(pulse)


def part_names(levels: Mapping[Location, int], loss: str) -> list[str]:
    """The parts' labels, the worst first. A loss that has a name stands for loaded Q."""
    parts = sorted(levels, key=lambda part: -levels[part])
    return [loss if loss and part is Location.LOADED_Q else part.label for part in parts]


def onset_in_words(onset_s: float, sigma_s: float) -> str:
    """As in "612 +/- 3 us"."""
    decimals = 1 if sigma_s < 1e-6 else 0
    error = f" +/- {max(1e6 * sigma_s, 0.1):.{decimals}f}" if math.isfinite(sigma_s) else ""
    return f"{1e6 * onset_s:.{decimals}f}{error} us"


def zeroed_in_words(zeroed: Mapping[str, float], limits: Limits) -> str:
    """What a calibration took as zero, with what was past a limit first."""
    levels = {it: limits[it.key].level(zeroed[it.key]) for it in ALARMED if it.key in zeroed}
    parts = [
        it.in_words(zeroed[it.key]) + (f" ({LEVELS[level]})" if level else "")
        for it, level in sorted(levels.items(), key=lambda pair: -pair[1])
    ]
    return f"Zeroed: {', '.join(parts)}" if parts else "What it zeroed was not measured"


def word_part(alarm: PartAlarm, seen: Diagnosis, limits: Limits) -> Worded:
    """A part's level, given anew. `seen` has its size."""
    values, level = _known(seen, *alarm.keys), alarm.level
    if level >= alarm.logged:
        kind, again = EventKind.FAULT, " again" if alarm.returning else ""
        text = f"{LEVELS[level]}{again}: {describe([alarm.part], seen, limits)}"
    else:
        kind, news = (
            (EventKind.EASED, "eased to MINOR") if level else (EventKind.CLEARED, "cleared")
        )
        cause = alarm.cause_of_clearing and f" after {alarm.cause_of_clearing}"
        sizes = ", ".join(QUANTITIES[key].in_words(value) for key, value in values.items())
        text = f"{alarm.part.label} {news}{cause}{sizes and f': {sizes}'}"
    return Worded(kind, text, (alarm.part,), level, values)


def word_loss(loss: SuddenLoss, number: int, limits: Limits) -> Worded:
    """A sudden loss of loaded Q, which is the `number`th of its kind."""
    pulse, kind, key = loss.pulse, EventKind(loss.kind), "loaded_q_change_percent"
    guessed = kind is EventKind.ARC and not pulse.loss_kind
    title = "Possible arc" if guessed else kind.capitalize()
    advice = INSPECT_CAUSE.get(pulse.loss_kind, _UNSEARCHED if is_unsearched(pulse) else _UNNAMED)
    size = "" if math.isnan(loss.fall_percent) else f" by {loss.fall_percent:.0f} %"
    onset = onset_in_words(pulse.loss_onset_s, pulse.loss_onset_sigma_s)
    when = f" from {onset} in the pulse" if has_onset(pulse) else ""
    text = f"{title} {number}: loaded Q fell{size}{when}, {_OUTCOMES[loss.outcome]}. {advice}"
    values = {"number": number, **_known(pulse, key, "loss_onset_s", "loss_onset_sigma_s")}
    level = max(1, limits[key].level(getattr(pulse, key)))
    return Worded(kind, text, (Location.LOADED_Q,), level, values)
