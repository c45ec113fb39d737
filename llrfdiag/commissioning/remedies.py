"""What `check` tells the user to write, by what `init` would find of the same PVs."""

from typing import Any

from llrfdiag.commissioning.discovery import discover
from llrfdiag.commissioning.forms import in_words
from llrfdiag.commissioning.listening import Heard
from llrfdiag.commissioning.sample import Sample, Signal
from llrfdiag.commissioning.tapping import tap
from llrfdiag.commissioning.writing import flow, match_text
from llrfdiag.config import CavityConfig
from llrfdiag.errors import UserError


def matching_remedy(config: CavityConfig) -> str:
    """The rule under which the PVs do make pulses, or "". This listens to them once more."""
    try:
        match = tap({name: each.sources for name, each in config.inputs.by_channel.items()}).match
    except UserError:
        return ""
    return f"Write `{match_text(match)}`" if match and match != config.match else ""


def reading_remedies(heard: Heard) -> list[str]:
    """A complaint about each channel that is in another form or unit than the configured one.

    There are none unless the pulses, read in that way, can be calibrated.
    """
    # How the channels add up says nothing of an auxiliary one.
    inputs = heard.config.inputs.required
    if inputs.packed or not heard.pulses:
        return []
    arrays = zip(*(pulse.arrays[: len(inputs.sources)] for pulse in heard.pulses), strict=True)
    sources = {
        name: Signal(name, list(each)) for name, each in zip(inputs.sources, arrays, strict=True)
    }
    channels = {row: [sources[name] for name in c.sources] for row, c in inputs.by_channel.items()}
    try:
        found = discover(Sample(channels), heard.config.cavity.sample_period_s)
    except UserError:
        return []
    remedies = []
    for row, channel in inputs.by_channel.items():
        named: dict[str, Any] = {k: v for k, v in found.inputs[row].items() if isinstance(v, str)}
        if not found.problem and tuple(named) != channel.form:
            # The line replaces the user's, so it keeps what else that one says.
            keys = named | channel.model_dump(exclude_defaults=True, exclude=set(channel.form))
            remedies.append(
                f"{row} is read as {in_words(channel.form)}, but the channels add up only with "
                f"{in_words(list(named))}. Write `{row}: {flow(keys)}`"
            )
    return remedies
