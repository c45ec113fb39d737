"""A station's trips: their count, their words, and the end of the RF as it is shown."""

import math
from typing import Final, NamedTuple

from llrfdiag.estimator import tuning
from llrfdiag.estimator.quantities import Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.supervision.advice import INSPECT_CAUSE
from llrfdiag.estimator.supervision.events import EventKind, RfEnded
from llrfdiag.estimator.supervision.wording import Worded, onset_in_words
from llrfdiag.estimator.trips import CAUSE_NUMBER, LOSSES, Cut, TripCause

# A trip is MINOR, since the interlock has its own alarm.
TRIP_LEVEL: Final = 1
_INTERLOCKS = "Read the interlock's first fault"
# What came before the end of the RF, and what to inspect.
CAUSE_WORDS = {
    TripCause.ARC: ("after an arc", INSPECT_CAUSE["arc"]),
    TripCause.QUENCH: ("after a quench", INSPECT_CAUSE["quench"]),
    TripCause.LOSS: ("after a loss of loaded Q", Location.LOADED_Q.inspect),
    TripCause.DETUNING: ("with the cavity detuned", Location.DETUNING.inspect),
    TripCause.BEAM_LOST: (
        "after the beam was lost",
        "Look upstream first: at machine protection, the source and the stations before this one.",
    ),
    TripCause.COMMAND: (
        "when the command was withdrawn",
        f"The cavity showed nothing before that. {_INTERLOCKS}, and inspect the LLRF's RF permit"
        " and its timing.",
    ),
    TripCause.FORWARD: (
        "under a standing command",
        f"The cavity showed nothing before that. {_INTERLOCKS}, and inspect the RF switch, the"
        " driver, the amplifier and its modulator.",
    ),
    TripCause.UNKNOWN: ("for a cause that the waveforms do not show", f"{_INTERLOCKS}."),
}


def cause_in_words(cut: Cut) -> str:
    """As in "after an arc at 592 +/- 1 us"."""
    words = CAUSE_WORDS[cut.cause][0]
    if cut.cause is TripCause.DETUNING:
        words += f" by {cut.detuning_hz:+.0f} Hz"
    if cut.began_s < cut.rf_end_s:
        since = "at" if cut.cause in (TripCause.ARC, TripCause.BEAM_LOST) else "from"
        return f"{words} {since} {onset_in_words(cut.began_s, cut.began_sigma_s)}"
    return words


def cut_in_words(cut: Cut) -> str:
    """What the pulse shows, and then what to inspect."""
    when = onset_in_words(cut.rf_end_s, cut.rf_end_sigma_s)
    return f"RF ended at {when} in the pulse, {cause_in_words(cut)}. {CAUSE_WORDS[cut.cause][1]}"


def word_trip(cut: Cut, number: int) -> Worded:
    """The `number`th trip. It is about a part only if that part's own value shows the cause."""
    numbers = {key: it for key, it in cut._asdict().items() if key != "cause" and math.isfinite(it)}
    parts = (Location.LOADED_Q,) * (cut.cause in LOSSES)
    parts += (Location.DETUNING,) * (cut.cause is TripCause.DETUNING)
    values = {"number": number, "cause": CAUSE_NUMBER[cut.cause], **numbers}
    return Worded(EventKind.TRIP, f"Trip {number}: {cut_in_words(cut)}", parts, TRIP_LEVEL, values)


class _Shown(NamedTuple):
    end_s: float = math.nan
    until_s: float = math.inf


class ShownEnd:
    """The end of the pulses as they run. That of a trip stands in for it for a while."""

    def __init__(self) -> None:
        self._shown = _Shown()

    def trip(self, cut: Cut, time_ns: int, until_s: float) -> RfEnded:
        """Show this one until then, or until the pulses take another length."""
        self._shown = self._shown._replace(until_s=until_s)
        return RfEnded(time_ns, cut.rf_end_s, cut.rf_end_sigma_s)

    def update(self, pulse: Diagnosis, now_s: float, time_ns: int) -> list[RfEnded]:
        """Take the latest pulse that was no trip."""
        end_s, sigma_s, _ = pulse.estimate("rf_end_s")
        same = abs(end_s - self._shown.end_s) < tuning.COVERAGE * sigma_s
        if math.isnan(end_s) or (same and now_s < self._shown.until_s):
            return []
        self._shown = _Shown(end_s)
        return [RfEnded(time_ns, end_s, sigma_s)]
