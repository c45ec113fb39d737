"""A discovery as a short configuration file, with comments."""

import json
from collections.abc import Mapping
from typing import Any

from llrfdiag.commissioning.discovery import Discovery
from llrfdiag.config import Match


def flow(value: Any) -> str:
    """A value as YAML on one line. Every text is quoted, so that it stays text."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    if isinstance(value, float):
        # Other programs' YAML takes 1e-06 for text, and only 1.0e-06 for a number.
        digits, e, exponent = f"{value:.9g}".partition("e")
        return f"{digits}{'.0' if e and '.' not in digits else ''}{e}{exponent}"
    return json.dumps(value, ensure_ascii=False)


def match_text(match: Match) -> str:
    """The key `match` for a rule."""
    if match.by == "pulse_id":
        return f"match: {{by: pulse_id, mask: 0x{match.mask:X}}}"
    return f"match: {{by: timestamp, tolerance_s: {flow(match.tolerance_s)}}}"


def _line(depth: int, text: str, comment: str = "") -> str:
    line = "  " * depth + text
    return f"{line:39} # {comment}" if comment else line


def configuration_text(name: str, found: Discovery, match: Match | None) -> str:
    """For a discovery that has its `cavity`."""
    assert found.cavity
    cavity, (on, flattop, off, *_) = found.cavity, found.cavity.windows
    timing = cavity.timing_s
    lines = [
        "# Written by llrfdiag init. docs/configuration.md describes every key.",
        _line(0, 'prefix: "LLRF:"', "of the PVs that the IOC serves"),
        "cavities:",
        _line(1, f"{flow(name)}:"),
        _line(2, f"sample_period_s: {flow(cavity.sample_period_s)}"),
        _line(2, f"half_bandwidth_hz: {cavity.half_bandwidth_hz:.10g}", "from the decay"),
        _line(2, "# frequency_hz: 805 MHz", "give yours to get the loaded Q"),
    ]
    if found.repetition_hz:
        lines.append(_line(2, f"repetition_hz: {flow(found.repetition_hz)}"))
    lines += [
        _line(2, "timing_s:", "from sample 0"),
        _line(3, f"rf_on: {flow(timing.rf_on)}", f"sample {on}"),
        _line(3, f"flattop: {flow(timing.flattop)}", f"sample {flattop}; means start here"),
        _line(3, f"rf_off: {flow(timing.rf_off)}", f"sample {off}"),
        _line(3, "# beam_on, beam_off", "for beam in the fill or near 90 deg"),
        _line(2, "inputs:"),
        *(_line(3, f"{channel}: {flow(keys)}") for channel, keys in found.inputs.items()),
    ]
    if match:
        lines.append(_line(2, match_text(match)))
    if limits := found.limits:
        comments = {"detuning_hz": "minor, major", "working_point_hz": "their middle"}
        lines.append(_line(2, "limits:"))
        lines += [_line(3, f"{key}: {flow(limits[key])}", comments[key]) for key in limits]
    return "\n".join(lines) + "\n"
