"""Cavities' keys as a short configuration file, with comments."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from llrfdiag.commissioning.sharing import Keys, match_keys
from llrfdiag.config import Match

_COMMENTS = {
    "half_bandwidth_hz": "from the decay",
    "circulator": "proposed from the decay: check it",
    "timing_s": "from sample 0",
    "detuning_hz": "minor, major",
    "working_point_hz": "their middle",
}
_ORDER = (
    "sample_period_s",
    "half_bandwidth_hz",
    "frequency_hz",
    "circulator",
    "repetition_hz",
    "timing_s",
    "open_loop_s",
    "inputs",
    "match",
    "limits",
)


def flow(value: Any) -> str:
    """A value as YAML on one line. Every text is quoted, so that it stays text."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(_entry(key, item) for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(flow, value))}]"
    if isinstance(value, float):
        # Other programs' YAML takes 1e-06 for text, and only 1.0e-06 for a number.
        digits, e, exponent = f"{value:.9g}".partition("e")
        return f"{digits}{'.0' if e and '.' not in digits else ''}{e}{exponent}"
    return json.dumps(value, ensure_ascii=False)


def _entry(key: str, value: Any) -> str:
    if key == "mask":
        return f"mask: 0x{value:X}"
    return f"{key}: {value if key == 'by' else flow(value)}"


def match_text(match: Match) -> str:
    """The key `match` for a rule."""
    return _entry("match", match_keys(match))


def _line(depth: int, text: str, comment: str = "") -> str:
    line = "  " * depth + text
    return f"{line:39} # {comment}" if comment else line


def _explained(depth: int, keys: Keys) -> Iterator[str]:
    """A line for each key, with comments, and with those that only the user can fill in."""
    for key in _ORDER:
        value = keys.get(key)
        if key == "frequency_hz":
            yield _line(depth, "# frequency_hz: 805 MHz", "give yours to get the loaded Q")
        elif isinstance(value, Mapping) and key != "match":
            yield _line(depth, f"{key}:", _COMMENTS.get(key, ""))
            for inner, item in value.items():
                comment = _COMMENTS.get(inner, "")
                if key == "timing_s":
                    comment = f"sample {round(item / keys['sample_period_s'])}"
                    comment += "; means start here" * (inner == "flattop")
                yield _line(depth + 1, _entry(inner, item), comment)
            if key == "timing_s":
                yield _line(depth + 1, "# beam_on, beam_off", "for beam in the fill or near 90 deg")
        elif value is not None:
            yield _line(depth, _entry(key, value), _COMMENTS.get(key, ""))


def cavity_lines(name: str, keys: Mapping[str, Any], step: str = "  ") -> list[str]:
    """A cavity that has `defaults` above it, in few lines that are indented by `step`."""
    lines = [f"{flow(name)}:"]
    for key in filter(keys.__contains__, _ORDER):
        if key == "inputs":
            lines += [f"{step}{key}:", *(2 * step + _entry(*it) for it in keys[key].items())]
        else:
            proposed = key == "circulator" and keys[key] is False
            lines.append(
                step + _entry(key, keys[key]) + f"  # {_COMMENTS['circulator']}" * proposed
            )
    return lines


def configuration_text(defaults: Keys | None, cavities: Mapping[str, Keys]) -> str:
    """A whole file, from each cavity's own keys."""
    lines = [
        "# Written by llrfdiag init. docs/reference/configuration.md describes every key.",
        _line(0, 'prefix: "LLRF:"', "of the PVs that the IOC serves"),
    ]
    if defaults is None:
        lines.append("cavities:")
        for name, keys in cavities.items():
            lines += [_line(1, f"{flow(name)}:"), *_explained(2, keys)]
    else:
        lines += ["", _line(0, "defaults:", "for each cavity that does not say otherwise")]
        lines += [*_explained(1, defaults), "", _line(0, "cavities:", "in the order of the beam")]
        lines += [
            _line(1, it) for name, keys in cavities.items() for it in cavity_lines(name, keys)
        ]
    return "\n".join(lines) + "\n"
