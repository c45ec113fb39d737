"""Captures: pulses exactly as they were analysed, with all that the analysis depended on."""

import dataclasses
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.estimator.supervision.limits import Band, Limits, symmetric_limits
from llrfdiag.formats.atomic import replacing
from llrfdiag.formats.calibrations import parse_calibration
from llrfdiag.formats.versioned import Format

CAPTURE_ATTRIBUTE = "llrfdiag"
# Up to this `Quantity.since`, a capture of that version must hold a value's limits. Later values
# need no new version: an older release passes over their limits, and a newer one has defaults.
_LAST_REQUIRED = 3


@dataclass(frozen=True)
class CaptureInfo:
    """What was in force. `trigger` is the index of the pulse that `reason` is about."""

    cavity_name: str
    cavity: Cavity
    calibration: Calibration | None
    limits: Limits
    reason: str = ""
    trigger: int = 0


def _cavity(keys: dict[str, Any], version: int) -> Cavity:
    circulator = keys["circulator"] if version >= 4 else None
    if not isinstance(circulator, bool | None):
        raise ValueError(f"its circulator is {circulator!r}")
    timing = {key: None if t is None else float(t) for key, t in keys["timing_s"].items()}
    window, beta = keys["open_loop_s"], keys["coupling_beta"]
    cavity = Cavity(
        half_bandwidth_hz=float(keys["half_bandwidth_hz"]),
        coupling_beta=None if beta is None else float(beta),
        sample_period_s=float(keys["sample_period_s"]),
        timing_s=Timing(**timing),  # type: ignore[arg-type]
        frequency_hz=None if keys["frequency_hz"] is None else float(keys["frequency_hz"]),
        open_loop_s=None if window is None else (float(window[0]), float(window[1])),
        circulator=circulator,
    )
    sizes = (cavity.half_bandwidth_hz, 1.0 if beta is None else float(beta), cavity.sample_period_s)
    times = cavity.timing_s
    if not all(0 < size < math.inf for size in sizes):
        raise ValueError("its settings are not those of a cavity")
    if not 0 <= times.rf_on <= times.flattop < times.rf_off < math.inf:
        raise ValueError("its timing is out of order")
    return cavity


def _limits(stored: dict[str, Any], version: int, cavity: Cavity) -> Limits:
    usual = symmetric_limits(cavity.half_bandwidth_hz)
    newer = {it.key: usual[it.key] for it in ALARMED if it.since > min(version, _LAST_REQUIRED)}
    return {key: Band(*map(float, (newer | stored)[key])) for key in usual}


def _info(body: dict[str, Any]) -> CaptureInfo:
    calibration, version = body["calibration"], body["version"]
    cavity = _cavity(body["settings"], version)
    return CaptureInfo(
        cavity_name=str(body["cavity"]),
        cavity=cavity,
        calibration=None if calibration is None else parse_calibration(calibration, version),
        limits=_limits(body["limits"], version, cavity),
        reason=str(body["reason"]),
        trigger=int(body["trigger"]),
    )


_FORMAT = Format("capture", 5, _info)


def parse_capture_info(text: str, path: Path) -> CaptureInfo:
    """Read the attribute that makes a pulse file a capture. Raises UnreadableError."""
    return _FORMAT.loads(text, path)


def capture_image(
    info: CaptureInfo,
    pulses: Sequence[Pulse],
    time_ns: Sequence[int],
    dtype: type[np.complexfloating[Any, Any]] = np.complex128,
) -> memoryview:
    """The bytes of a capture of at least one pulse, with times since 1970."""
    # Imported here so that an IOC starts without it.
    import h5py

    body = {
        "cavity": info.cavity_name,
        "reason": info.reason,
        "trigger": info.trigger,
        "settings": dataclasses.asdict(info.cavity),
        "limits": {key: list(band) for key, band in info.limits.items()},
        "calibration": info.calibration.to_dict() if info.calibration else None,
    }
    samples = [pulse.length for pulse in pulses]
    # HDF5 does not recover from a failed write, so a full disk must meet only Python's own I/O.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs[CAPTURE_ATTRIBUTE] = _FORMAT.dumps(body)
        file["time_ns"] = np.array(time_ns, np.int64)
        file["samples"] = np.array(samples, np.int64)
        for name in pulses[0].names:
            block = np.full((len(pulses), max(samples)), np.nan, dtype)
            for index, pulse in enumerate(pulses):
                block[index, : samples[index]] = pulse[name]
            file[name] = block
    return image.getbuffer()


def write_capture(
    path: Path, info: CaptureInfo, pulses: Sequence[Pulse], time_ns: Sequence[int]
) -> None:
    """Write at least one pulse, with times since 1970, atomically. Raises OSError."""
    image = capture_image(info, pulses, time_ns)
    with replacing(path) as stream:
        stream.write(image)
