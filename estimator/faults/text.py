"""The words for a fault: how large it is, what to inspect, and what else it could be."""

import math
from collections.abc import Iterable

from llrfdiag.estimator.faults.attribution import Shares, explanations
from llrfdiag.estimator.faults.limits import LOCATION_OF, Limits, Location
from llrfdiag.estimator.result import Diagnosis

__all__ = ["INSPECT", "describe"]

INSPECT = {
    Location.DETUNING: "Inspect the tuner, the resonance control and the cavity's cooling.",
    Location.FORWARD_CHAIN: (
        "Inspect the DAC, upconverter, driver, amplifier and waveguide. A drift common to all three"
        " monitors (local oscillator, reference) looks the same."
    ),
    Location.RECEIVER_CHAIN: (
        "Inspect the pickup cable, its downconverter and ADC. Under feedback the real field has"
        " moved the other way."
    ),
    Location.FORWARD_MONITOR: "Inspect the forward cable from the coupler and its ADC channel.",
    Location.REFLECTED_MONITOR: "Inspect the reflected cable from the coupler and its ADC channel.",
    Location.LOADED_Q: (
        "It may be a quench, an arc or the coupler: inspect vacuum, arc detectors, cooling and the"
        " input coupler."
    ),
}

_UNITS = {"hz": "{:+.4g} Hz", "deg": "{:+.2f} deg", "db": "{:+.2f} dB", "percent": "{:+.1f} %"}
# The values in the order of `Shares`, and the period after which each wraps.
_SHARED = (
    (("forward_drift_deg", "receiver_drift_deg"), "drift_deg", 360.0),
    (("forward_gain_db", "receiver_gain_db"), "gain_db", math.inf),
)


def _title(location: Location) -> str:
    names = {Location.DETUNING: "Cavity detuning", Location.LOADED_Q: "Loaded Q"}
    return names.get(location, location.replace("_", " ").capitalize())


def _size(name: str, value: float) -> str:
    if name == "forward_distortion_percent":
        return f"distortion {value:.1f} % (new droop, ripple or compression)"
    unit = name.rpartition("_")[2]
    return f"{value:+.0f} Hz" if unit == "hz" and abs(value) >= 1000 else _UNITS[unit].format(value)


def _sizes(location: Location, diagnosis: Diagnosis, limits: Limits) -> str:
    values = {name: getattr(diagnosis, name) for name, at in LOCATION_OF.items() if at is location}
    known = {name: value for name, value in values.items() if not math.isnan(value)}
    # Hysteresis holds an alarm for a while inside its limits.
    shown = [name for name in known if limits[name].level(known[name])] or list(known)
    return ", ".join(_size(name, known[name]) for name in shown) or "(not measurable now)"


def _alternatives(diagnosis: Diagnosis, limits: Limits) -> list[str]:
    """Other sets of no more faults that give the same data."""
    found: dict[frozenset[str], str] = {}
    for chains, suffix, period in _SHARED:
        names = (*chains, f"forward_monitor_{suffix}", f"reflected_monitor_{suffix}")

        def past(shares: Shares, names: tuple[str, ...] = names) -> dict[str, float]:
            return {n: v for n, v in zip(names, shares, strict=True) if limits[n].level(v)}

        chosen = Shares(*(getattr(diagnosis, name) for name in names))
        blamed = past(chosen)
        if any(map(math.isnan, chosen[1:])):
            continue
        for other in map(past, explanations(chosen, period)):
            if other and len(other) <= len(blamed) and other.keys() != blamed.keys():
                parts = (f"{_title(LOCATION_OF[n])} {_size(n, v)}" for n, v in other.items())
                found.setdefault(frozenset(other), " with ".join(parts).lower().replace("db", "dB"))
    return list(found.values())[:2]


def describe(locations: Iterable[Location], diagnosis: Diagnosis, limits: Limits) -> str:
    """What an operator reads about these faults; empty for none."""
    located = list(locations)
    if not located:
        return ""
    text = ["; ".join(f"{_title(at)} {_sizes(at, diagnosis, limits)}" for at in located) + "."]
    text += [
        f"The same data would come from {other}." for other in _alternatives(diagnosis, limits)
    ]
    chains = {Location.FORWARD_CHAIN, Location.RECEIVER_CHAIN}
    if chains.intersection(located) and math.isnan(diagnosis.forward_monitor_drift_deg):
        text.append("The monitors could not be checked, and a monitor's drift looks the same.")
    if Location.FORWARD_CHAIN in located and diagnosis.open_loop:
        text.append("Without the drive waveform, a changed command looks the same.")
    advice = [INSPECT[at] for at in located]
    if len(located) > 3:
        # The text has to fit its record, so the first sentence of each must do.
        advice = [each.split(". ")[0].rstrip(".") + "." for each in advice]
    return " ".join(text + advice)
