"""The table of input channels. Configuration, matching, decoding, files and PVs follow from it.

To add a channel, append its row, with `pv`. Name it as the `channel` of each new Quantity, which
keeps that out of the alarms of a cavity without it; a new part goes at the end of `Location`. Call
its stage from `Stages.read` in pipeline.py, with `_wave`, and hand the result on in `Readings`. The
wave is empty at a station without it and NaN in a pulse that it failed: nothing else screens it.

These do not follow from the table: the simulator's signal, the part's place in
opi/screens/diagram.py, the inputs in tests/opi/sites.py, and a calibrated zero, which needs a field
in `Calibration` and so a new format version.
"""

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
