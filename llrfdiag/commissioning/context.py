"""What arrives on the PVs under `context`."""

import time
from collections.abc import Mapping

from llrfdiag.ioc.inputs.context import ContextPv


def described(context: Mapping[str, ContextPv]) -> tuple[list[str], list[str]]:
    """A line for each that has a value, and one for each that has none."""
    facts, notes = [], []
    for name, pv in context.items():
        reading, link = pv.read(time.monotonic()), pv.link
        if isinstance(reading, str):
            notes.append(f"context {name}: {link.name} {reading}. Its trend will have a gap")
        else:
            unit = f" {link.unit}" if link.unit else ", with no unit"
            facts.append(f"context {name}: {link.name} is {reading:.6g}{unit}")
    return facts, notes
