"""The words for a spectrum: its lines, and what else each could be.

The pulses sample the detuning, so they cannot tell a frequency f from n * rate - f and
n * rate + f. Those are its aliases.
"""

import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.microphonics.lines import Line
from llrfdiag.estimator.microphonics.spectrum import Spectrum

# The longest pattern of pulses, such as beam in every tenth, that is named as a line's cause.
_LONGEST_PATTERN = 12
# A line that is found in less than this share of a recording comes and goes.
_STEADY = 0.9
# A line that reaches this share of the pulse rate to each side is broad, and not just now and then.
_BROAD = 0.004


def aliases_hz(line: Line, pulse_rate_hz: float) -> list[float]:
    """The three lowest other frequencies that give the same line."""
    rate, seen = pulse_rate_hz, line.frequency_hz
    if _pattern(line, rate) == 2:
        return [rate + seen, 2 * rate + seen, 3 * rate + seen]
    return [rate - seen, rate + seen, 2 * rate - seen]


def _pattern(line: Line, rate_hz: float) -> int:
    """After how many pulses the line repeats itself exactly, or 0."""
    # In cycles a pulse. The fit keeps a little below half the pulse rate.
    tolerance = max(tuning.COVERAGE * line.frequency_sigma_hz / rate_hz, 1e-6)
    tolerance = min(tolerance, 1e-4) if not line.why_unknown else max(tolerance, 1e-3)
    for pulses in range(2, _LONGEST_PATTERN + 1):
        if abs(math.remainder(line.frequency_hz / rate_hz, 1 / pulses)) < tolerance:
            return pulses if line.frequency_hz / rate_hz > 0.5 / pulses else 0
    return 0


def _size(hz: float) -> str:
    return f"{hz:.0f}" if hz >= 100 else f"{hz:#.3g}" if hz >= 0.01 else f"{hz:.3f}"


def describe_line(line: Line, pulse_rate_hz: float, brief: bool = False) -> str:
    """A line's frequency with its aliases, and its size. `brief` is for a picture's legend."""
    decimals = 1 if pulse_rate_hz > 30 else 2 if pulse_rate_hz > 3 else 3
    others = ", ".join(f"{alias:.{decimals}f}" for alias in aliases_hz(line, pulse_rate_hz)[:2])
    where = f"{line.frequency_hz:.{decimals}f} Hz (or {others}, ... Hz)"
    size = "size unknown" if line.why_unknown else f"{_size(line.rms_hz)} Hz rms"
    if brief:
        return f"{where}: {size}"
    if line.why_unknown:
        size = f"the pulses see {_size(line.seen_rms_hz)} Hz rms, but {line.why_unknown}"
    if line.share < _STEADY:
        size += f", in {100 * line.share:.0f} % of the pulses"
    kind = "Broad line" if line.reach_hz > _BROAD * pulse_rate_hz else "Line"
    return f"{kind} at {where}: {size}."


def _patterns(spectrum: Spectrum) -> list[str]:
    """Beam moves the detuning a little, so beam in a pattern of pulses makes lines too."""
    found = [each for line in spectrum.lines if (each := _pattern(line, spectrum.pulse_rate_hz))]
    # A longer pattern would make more than one line.
    if not found or (len(found) == 1 and found[0] > 4):
        return []
    pulses = math.lcm(*found) if math.lcm(*found) <= _LONGEST_PATTERN else min(found)
    step_hz = spectrum.pulse_rate_hz / pulses
    return [f"Beam that repeats every {pulses} pulses would make a line every {step_hz:.4g} Hz."]


def describe_spectrum(spectrum: Spectrum) -> str:
    """What an operator reads about a spectrum, in ASCII and in under 1000 characters."""
    if spectrum.why_unknown:
        return f"No spectrum: {spectrum.why_unknown}."
    rate_hz = spectrum.pulse_rate_hz
    text = [f"The detuning moves by {_size(spectrum.rms_hz)} Hz rms from pulse to pulse."]
    if jumps := spectrum.jumps:
        what = "a step or a wild pulse" if jumps == 1 else f"{jumps} steps or wild pulses"
        text.append(f"That includes {what}, left out of the spectrum.")
    text += [describe_line(line, rate_hz) for line in spectrum.lines] or ["No line stands out."]
    text += _patterns(spectrum)
    rate, half = f"{rate_hz:.4g}", f"{rate_hz / 2:.4g}"
    text.append(
        f"At {rate} measured pulses a second, all above {half} Hz aliases: {rate}-f and"
        f" {rate}+f Hz show at f Hz, and likewise about each multiple of {rate} Hz. The multiples"
        " themselves look like a steady detuning."
    )
    return " ".join(text)
