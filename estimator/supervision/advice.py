"""The words for a fault: how large it is, what to inspect, and what else it could be."""

import math
from collections.abc import Iterable, Sequence

from llrfdiag.estimator import tuning
from llrfdiag.estimator.quantities import QUANTITIES, Location
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.estimator.stages.attribution import Shares, explanations
from llrfdiag.estimator.supervision.limits import LOCATION_OF, Band, Limits
from llrfdiag.estimator.supervision.losses import is_presumed
from llrfdiag.estimator.supervision.remedies import setpoint_advice, tuning_advice

# What takes the place of `Location.inspect` once the cause is known.
INSPECT_CAUSE = {
    "oscillator": (
        "All four channels have turned against the drive, so it is the local oscillator: inspect"
        " it and its distribution. Under feedback the real field has moved the other way."
    ),
    "cable": (
        "The reference alone has turned: inspect its cable and its ADC channel. If the receivers'"
        " LO also upconverts the drive, its drift looks the same."
    ),
    "arc": "Inspect vacuum, arc detectors and the input coupler.",
    "quench": "Inspect the cooling, the field level and field emission.",
}
_COMMON = "A drift common to all three monitors (local oscillator, reference) looks the same."
_EARLIER = "A drift of the local oscillator from before the reference was added looks the same."
_RETURNED = "So does the end of an oscillator's drift from before the reference was added."
_BY_RECEIVER = (
    "This station's receiver drift explains the beam's phase: feedback has turned the real field."
)

_LONGEST = 1000
_PHASES = (
    "forward_drift_deg",
    "receiver_drift_deg",
    "forward_monitor_drift_deg",
    "reflected_monitor_drift_deg",
    "reference_drift_deg",
    "reference_drift_deg",
)
_GAINS = (
    "forward_gain_db",
    "receiver_gain_db",
    "forward_monitor_gain_db",
    "reflected_monitor_gain_db",
)
# These, like the two above, are in the order of `Shares`.
_PARTS = (
    "forward chain",
    "receiver chain",
    "forward monitor",
    "reflected monitor",
    "local oscillator",
    "reference cable",
)


def _size(key: str, value: float) -> str:
    quantity = QUANTITIES[key]
    assert quantity.limits
    large = quantity.unit == "Hz" and abs(value) >= 1000
    return f"{value:+.0f} Hz" if large else quantity.limits.size.format(value)


def _sizes(location: Location, diagnosis: Diagnosis, limits: Limits) -> str:
    values = {name: getattr(diagnosis, name) for name, at in LOCATION_OF.items() if at is location}
    known = {name: value for name, value in values.items() if not math.isnan(value)}
    # Hysteresis holds an alarm for a while inside its limits.
    shown = [name for name in known if limits[name].level(known[name])] or list(known)
    sizes = ", ".join(_size(name, known[name]) for name in shown) or "(not measurable now)"
    # The event log's short lines end here, so the cause cannot wait for the advice.
    cause = diagnosis.reference_cause if location is Location.REFERENCE else ""
    return f"{sizes} ({cause})" if cause else sizes


def _other_readings(
    chosen: Shares, names: Sequence[str], period: float, limits: Limits
) -> dict[frozenset[str], str]:
    """The words for each other set of no more faults. `names` are the values of the shares."""

    def past(shares: Shares) -> dict[str, str]:
        each = zip(_PARTS, names, shares, strict=False)
        return {part: _size(name, size) for part, name, size in each if limits[name].level(size)}

    blamed, found = past(chosen), dict[frozenset[str], str]()
    for other in map(past, explanations(chosen, period) if blamed else ()):
        if other and len(other) <= len(blamed) and other.keys() != blamed.keys():
            found.setdefault(frozenset(other), " with ".join(map(" ".join, other.items())))
    return found


def _alternatives(diagnosis: Diagnosis, limits: Limits) -> list[str]:
    """Other sets of no more faults that give the same data."""
    phases = Shares(*(getattr(diagnosis, name) for name in _PHASES[:4]))
    if not math.isnan(drift := diagnosis.reference_drift_deg):
        oscillator = drift * diagnosis.oscillator_taken_out
        phases = phases._replace(oscillator=oscillator, reference_cable=drift - oscillator)
    gains = Shares(*(getattr(diagnosis, name) for name in _GAINS))
    found: list[str] = []
    for chosen, names, period in ((phases, _PHASES, 360.0), (gains, _GAINS, math.inf)):
        if not any(map(math.isnan, chosen[1:])):
            others = _other_readings(chosen, names, period, limits)
            # With one fault, the reference's own sentence has said as much already.
            found += [words for parts, words in others.items() if not _is_reference(parts)]
    return found[:2]


def _is_reference(parts: frozenset[str]) -> bool:
    return parts in ({"local oscillator"}, {"reference cable"})


def loss_words(diagnosis: Diagnosis) -> str:
    """The loss that began in this pulse, such as "an arc at 612 us"; empty if none did."""
    if math.isnan(diagnosis.loss_onset_s):
        return ""
    micro = 1e6 * diagnosis.loss_onset_s
    what = {"arc": "an arc at", "quench": "a quench from"}.get(diagnosis.loss_kind, "a loss from")
    return f"{what} {micro:.{0 if micro >= 100 else 1 if micro >= 10 else 2}f} us"


def _plain_drift(diagnosis: Diagnosis, key: str) -> float:
    """A value, or 0 if it is within its uncertainty of that."""
    value, sigma, _ = diagnosis.estimate(key)
    return 0.0 if abs(value) < tuning.COVERAGE * sigma else value


def _tuning(diagnosis: Diagnosis, band: Band) -> str:
    """It leaves out what is too uncertain to act on."""
    best, best_sigma, _ = diagnosis.estimate("best_detuning_hz")
    power, power_sigma, _ = diagnosis.estimate("detuning_power_percent")
    if 2 * best_sigma > band.high - band.low:
        best = math.nan
    # Without the best tuning, the cost is taken for that of a pulse without beam.
    if power_sigma > power or (math.isnan(best) and diagnosis.beam_loading != 0):
        power = math.nan
    return tuning_advice(diagnosis.detuning_hz, band, best, power)


def _advice(location: Location, diagnosis: Diagnosis, limits: Limits, sure: bool) -> str:
    """It is not `sure` if other faults would give the same data."""
    usual = location.inspect
    if location is Location.DETUNING:
        return f"{_tuning(diagnosis, limits['detuning_hz'])} {usual}".strip()
    if location is Location.RECEIVER_CHAIN:
        drifts = (_plain_drift(diagnosis, it) for it in ("receiver_drift_deg", "receiver_gain_db"))
        return f"{usual} {setpoint_advice(*drifts, sure=sure)}".strip()
    if location is Location.LOADED_Q and (words := loss_words(diagnosis)):
        how = {"arc": ": the loss came at once", "quench": ": the loss grew"}
        seen = f"The pulse shows {words}{how.get(diagnosis.loss_kind, '')}."
        return f"{seen} {INSPECT_CAUSE.get(diagnosis.loss_kind, usual)}"
    if location is Location.LOADED_Q and is_presumed(diagnosis):
        return f"The pulse shows a loss, whose onset has not been searched for. {usual}"
    if location is Location.REFERENCE:
        either = f"It may be the local oscillator or the reference's cable. {usual}"
        advice = INSPECT_CAUSE.get(diagnosis.reference_cause, either)
        returned = diagnosis.reference_added and diagnosis.reference_cause == "cable"
        return f"{advice} {_RETURNED}" if returned else advice
    if location is Location.BEAM_PHASE:
        # Feedback turns the real field back by the receiver's drift, so the beam leads it by that.
        band, drift = limits["beam_phase_drift_deg"], diagnosis.beam_phase_drift_deg
        left = drift - diagnosis.receiver_drift_deg
        return _BY_RECEIVER if abs(left) < abs(drift) / 2 and not band.level(left) else usual
    if location is Location.FORWARD_CHAIN:
        # The reference vouches for the oscillator's phase, but not for its level.
        gain = limits["forward_gain_db"].level(diagnosis.forward_gain_db)
        if gain or math.isnan(diagnosis.reference_drift_deg):
            return f"{usual} {_COMMON}"
        return f"{usual} {_EARLIER}" if diagnosis.reference_added else usual
    return usual


def describe(locations: Iterable[Location], diagnosis: Diagnosis, limits: Limits) -> str:
    """What an operator reads about these faults; empty for none."""
    located = list(locations)
    if not located:
        return ""
    text = ["; ".join(f"{at.label} {_sizes(at, diagnosis, limits)}" for at in located) + "."]
    others = _alternatives(diagnosis, limits)
    text += [f"The same data would come from {other}." for other in others]
    unchecked = math.isnan(diagnosis.forward_monitor_drift_deg)
    chains = {Location.FORWARD_CHAIN, Location.RECEIVER_CHAIN}
    if chains.intersection(located) and unchecked:
        text.append("The monitors could not be checked, and a monitor's drift looks the same.")
    if Location.FORWARD_CHAIN in located and diagnosis.open_loop:
        text.append("Without the drive waveform, a changed command looks the same.")
    advice = [_advice(at, diagnosis, limits, not (others or unchecked)) for at in located]
    # The text has to fit its record, so the first sentence of each may have to do.
    brief = [each.split(". ")[0].rstrip(".") + "." for each in advice]
    versions = (" ".join(text + each) for each in (advice, brief))
    return next((each for each in versions if len(each) < _LONGEST), " ".join(text))
