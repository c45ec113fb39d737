"""Records, made from the description of the PVs."""

from typing import Any

import numpy as np

from llrfdiag.config import CavityConfig
from llrfdiag.ioc.pvs import CAVITY_PVS, display_range
from llrfdiag.ioc.pvs.history import EVENT_COLUMNS, EVENT_TABLE
from llrfdiag.ioc.pvs.kinds import ALARM_STATES, Kind, Pv
from llrfdiag.ioc.pvs.status import INPUT_OF
from llrfdiag.ioc.pvs.values import HEADLINES
from llrfdiag.ioc.records import (
    Analog,
    Binary,
    Button,
    Enum,
    Integer,
    Record,
    String,
    StringTable,
    Text,
    Waveform,
)

# By suffix. Which class each has follows from its description.
Records = dict[str, Any]


def make_record(prefix: str, pv: Pv, display: tuple[float, float] = (0.0, 0.0)) -> Record:
    """A record that is INVALID until something is posted to it."""
    record = _of_kind(prefix, pv, display)
    if pv.role:
        record.role = pv.role
    return record


def _of_kind(prefix: str, pv: Pv, display: tuple[float, float]) -> Record:
    name, about = prefix + pv.suffix, pv.description
    shown: dict[str, Any] = {"units": pv.units, "precision": pv.precision, "display": display}
    match pv.kind:
        case Kind.FLOAT:
            # A headline is sent even when unchanged, since its timestamp says which pulse it is.
            return Analog(name, about, mdel=-1.0 if pv.suffix in HEADLINES else 0.0, **shown)
        case Kind.COUNT:
            return Integer(name, about, value=0, units=pv.units)
        case Kind.ENUM:
            severities = (0, 1, 2) if pv.states == ALARM_STATES else ()
            return Enum(name, about, states=pv.states, severities=severities)
        case Kind.BUTTON:
            return Button(name, about, pv.states)
        case Kind.SWITCH:
            return Binary(name, about, pv.states)
        case Kind.SETTING:
            return Analog(name, about, **shown)
        case Kind.STRING:
            return String(name, about)
        case Kind.TEXT:
            return Text(name, about, length=pv.length, value="")
        case Kind.ARRAY:
            return Waveform(name, about, length=pv.length, dtype=np.float32, **shown)
        case Kind.INTEGERS:
            return Waveform(name, about, length=pv.length, dtype=np.int32, **shown)


def cavity_records(prefix: str, config: CavityConfig) -> Records:
    """All the records of one cavity."""
    half_bandwidth_hz = config.cavity.half_bandwidth_hz
    loaded_q = (config.cavity.frequency_hz or 0.0) / (2 * half_bandwidth_hz)
    scales = (config.limits, half_bandwidth_hz, loaded_q, config.repetition_hz or 0.0)
    prefix = f"{prefix}{config.name}:"
    records = {
        key: make_record(prefix, pv, display_range(pv, *scales)) for key, pv in CAVITY_PVS.items()
    }
    for channel, suffix in INPUT_OF.items():
        records[suffix].post(int(channel in config.inputs.by_channel))
    return records | {
        EVENT_TABLE: StringTable(prefix + EVENT_TABLE, "The latest events", EVENT_COLUMNS)
    }
