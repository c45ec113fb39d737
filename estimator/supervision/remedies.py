"""What to change, and by how much, in words. The numbers are a diagnosis', or NaN if unknown."""

import math

from llrfdiag.estimator.supervision.limits import Band

# A tuning farther than this share of the way from the limits' middle to a limit is too near to it:
# the alarm's hysteresis, or the detuning's scatter, would keep the alarm.
_SAFELY_INSIDE = 0.5


def _away(size: float, decimals: int, unit: str) -> str:
    """As in "2.00 deg above"; empty for NaN, and for what rounds to 0."""
    if not abs(round(size, decimals)) > 0:
        return ""
    return f"{abs(size):.{decimals}f} {unit} {'above' if size > 0 else 'below'}"


def setpoint_advice(drift_deg: float, gain_db: float, *, sure: bool = True) -> str:
    """How to undo what a receiver's drift has done to the real field; empty if it has none.

    Feedback holds pickup = receiver field at the setpoint, so the setpoint has to move as the
    receiver has. It counts from the setpoint before the drift, since the advice stays as it is once
    it has been followed. It is not `sure` if other faults would give the same data.
    """
    sizes = {
        "phase": _away(drift_deg, 2, "deg"),
        "amplitude": _away(100 * (10 ** (gain_db / 20) - 1), 1, "%"),
    }
    changes = " and ".join(f"the {name} setpoint {it}" for name, it in sizes.items() if it)
    if not changes:
        return ""
    start = "To undo that" if sure else "Only if it is the receiver"
    return f"{start}, put {changes} its value before the drift. The alarm will stay."


def _move(from_hz: float, to_hz: float, decimals: int) -> str:
    verb = "lower" if to_hz < from_hz else "raise"
    return f"{verb} the resonance by {abs(to_hz - from_hz):.{decimals}f} Hz"


def tuning_advice(
    detuning_hz: float, band: Band, best_hz: float = math.nan, power_percent: float = math.nan
) -> str:
    """Which way to tune and how far, so that the alarm ends; empty if the detuning is unknown.

    The aim is `best_hz`, the detuning at which the beam needs least power, if that lies well within
    the limits. Otherwise it is their middle, the working point.
    """
    if math.isnan(detuning_hz):
        return ""
    middle, reach = (band.low + band.high) / 2, (band.high - band.low) / 2
    decimals = int(reach < 10)
    best = f"{best_hz:+z.{decimals}f} Hz"
    if abs(best_hz - middle) <= _SAFELY_INSIDE * reach:
        first, rest = (
            f"{_move(detuning_hz, best_hz, decimals)}, to {best}, the best for this beam",
            "",
        )
    else:
        point = f"{middle:+.{decimals}f} Hz" if round(middle, decimals) else "0 Hz"
        first = f"{_move(detuning_hz, middle, decimals)}, to the working point of {point}"
        rest = f" This beam needs least power at {best}: to run there, move the limits too."
    sentences = f"{first[0].upper()}{first[1:]}."
    if math.isfinite(power_percent):
        beam = "" if math.isfinite(best_hz) else " without beam"
        sentences += f" The present tuning costs {power_percent:.1f} % more forward power{beam}."
    return sentences + rest * math.isfinite(best_hz)
