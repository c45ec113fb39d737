"""The table of input channels. Configuration, matching, decoding, files and PVs follow from it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """One complex waveform of a pulse."""

    # Its key under `inputs`, its variable in files, its flag of `init`, and part of its PVs' names.
    name: str
    description: str
    # A station need not have it.
    optional: bool = True
    # A pulse is lost without its waveforms. Any other channel is auxiliary: it may come from
    # electronics of its own, is NaN in a pulse that it fails, and only its own stage reads it.
    awaited: bool = False
    # The controller's own numbers: a table that may be static, real, or of a length of its own.
    commanded: bool = False
    # A constant tone, which shows nothing of the pulse's shape.
    steady: bool = False
    # For an auxiliary channel: the PV that says whether a cavity has it.
    pv: str = ""


# Stored baselines have their rows in this order, so a new channel goes last, as an auxiliary one.
_TABLE = (
    Channel("pickup", "the field probe", optional=False, awaited=True),
    Channel("forward", "the forward wave", optional=False, awaited=True),
    Channel("reflected", "the reflected wave", optional=False, awaited=True),
    Channel("drive", "the command", awaited=True, commanded=True),
    Channel("reference", "the phase reference", steady=True, pv="REF_INPUT"),
)
BY_NAME = {channel.name: channel for channel in _TABLE}
CHANNELS = tuple(BY_NAME)
MEASURED = tuple(channel.name for channel in _TABLE if not channel.optional)
OPTIONAL = tuple(channel.name for channel in _TABLE if channel.optional)
AWAITED = tuple(channel.name for channel in _TABLE if channel.awaited)
AUXILIARY = tuple(channel.name for channel in _TABLE if not channel.awaited)
