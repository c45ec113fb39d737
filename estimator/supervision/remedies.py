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


def _hz(value: float, reach: float, sign: str = "") -> str:
    """To the second digit of `reach`, the way to a limit. No tuner needs to be set more finely."""
    decimals = 1 - math.floor(math.log10(reach))
    rounded = round(value, decimals)
    return f"{rounded:{sign}.{max(0, decimals)}f} Hz" if rounded else "0 Hz"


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
    best, has_beam = _hz(best_hz, reach, "+"), math.isfinite(best_hz)
    if inside := abs(best_hz - middle) <= _SAFELY_INSIDE * reach:
        move, aim = best_hz - detuning_hz, f"{best}, the best for this beam"
    else:
        move, aim = middle - detuning_hz, f"the working point of {_hz(middle, reach, '+')}"
    text = f"{'Lower' if move < 0 else 'Raise'} the resonance by {_hz(abs(move), reach)}, to {aim}."
    if math.isfinite(power_percent):
        beam = "" if has_beam else " without beam"
        text += f" The present tuning costs {power_percent:.1f} % more forward power{beam}."
    if has_beam and not inside:
        text += f" This beam needs least power at {best}: to run there, move the limits too."
    return text
