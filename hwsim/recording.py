"""A file of simulated pulses, raw as hardware would record them, with a fault part-way."""

import io
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from llrfdiag.errors import UserError, writing
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.formats.atomic import replacing
from llrfdiag.hwsim.station import REFERENCE, SimulatedStation
from llrfdiag.ioc.pvs import simulator as pvs
from llrfdiag.text import number_in

# A recording is made in memory, at up to 80 bytes a sample.
MAX_PULSES = 5000
_FAULTS = {pv.ending: pv for pv in pvs.FAULTS}
_EVENTS = {"ARC": SimulatedStation.arc, "QUENCH": SimulatedStation.quench}


class Plan(NamedTuple):
    """`faults` holds fields of `InjectedFaults`. They begin at the pulse `first_faulty`.

    `events` are names, such as "ARC", of what happens in that pulse alone.
    """

    pulses: int
    faults: Mapping[str, float]
    first_faulty: int
    ramp_s: float
    events: Sequence[str]


def parse_faults(texts: Sequence[str]) -> tuple[dict[str, float], list[str]]:
    """The `faults` and the `events` of a plan, from texts like `REC_DRIFT=4` and `ARC`."""
    faults: dict[str, float] = {}
    events: list[str] = []
    for text in texts:
        typed, _, number = text.partition("=")
        if (name := typed.strip().upper()) in _EVENTS:
            if number.strip() not in ("", "1"):
                raise UserError(f"--fault {text}: write {name} alone, since it has no size")
            if events:
                raise UserError(f"--fault {text}: a pulse has one arc or one quench; keep one")
            events.append(name)
            continue
        if not (pv := _FAULTS.get(name)):
            choices = ", ".join([*_FAULTS, *_EVENTS])
            raise UserError(f"--fault {text}: no such fault; choose from {choices}")
        if not pv.low <= (value := number_in(number)) <= pv.high:
            raise UserError(
                f"--fault {text}: write {typed}=VALUE, "
                f"with a plain number of {pv.units} from {pv.low:g} to {pv.high:g}"
            )
        if pv.key in faults:
            raise UserError(f"--fault {text}: that fault is given more than once; keep one")
        faults[pv.key] = value
    return faults, events


def record(path: Path, station: SimulatedStation, plan: Plan) -> None:
    """Write the standard form, stamped from now on, and each pulse's truth as `true_<key>`."""
    if not (write := _WRITERS.get(path.suffix.lower())):
        raise UserError(f"{path}: a recording's name must end in {' or '.join(_WRITERS)}")
    with writing(path), replacing(path) as stream:
        write(stream, _arrays(station, plan))


def _arrays(station: SimulatedStation, plan: Plan) -> dict[str, Any]:
    channels = CHANNELS[: REFERENCE + station.reference]
    waves = np.empty((len(channels), plan.pulses, station.samples), np.complex128)
    truths = np.empty((len(pvs.TRUTHS), plan.pulses))
    time_ns, start_ns = np.empty(plan.pulses, np.int64), time.time_ns()
    for index in range(plan.pulses):
        if index == plan.first_faulty:
            station.inject(plan.ramp_s, **plan.faults)
            for event in plan.events:
                _EVENTS[event](station)
        time_ns[index] = start_ns + round(station.time_s * 1e9)
        waves[:, index], truth = station.next_pulse()
        truths[:, index] = [getattr(truth, pv.key) for pv in pvs.TRUTHS]
    return {
        **dict(zip(channels, waves, strict=True)),
        "time_ns": time_ns,
        **{f"true_{pv.key}": row for pv, row in zip(pvs.TRUTHS, truths, strict=True)},
    }


def _write_hdf5(stream: BinaryIO, arrays: dict[str, Any]) -> None:
    # Imported here so that a simulator that serves PVs starts without it.
    import h5py

    # HDF5 does not recover from a failed write, so it is kept from meeting a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.update(arrays)
    stream.write(image.getbuffer())


_WRITERS: dict[str, Callable[[BinaryIO, dict[str, Any]], None]] = {
    ".h5": _write_hdf5,
    ".npz": lambda stream, arrays: np.savez(stream, **arrays),
}
