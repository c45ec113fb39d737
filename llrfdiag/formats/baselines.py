"""The file of the pulses that calibrations were made from, for later ones to be compared with.

No diagnosis depends on it. `calibrations` lists each one's `time_s` and `pulses`. A pulse has the
fields of `Sampling`, `beam_loading` (null if unknown), the number of `channels`, and `points`:
base64 of little-endian complex64 [channels, points], in the order of `CHANNELS`. With a reference
and no drive, the drive's row is NaN.
"""

import base64
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrfdiag.estimator.channels import AWAITED, CHANNELS, MEASURED
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.formats.versioned import Format

_STORED_AS = "<c8"


class Sampling(NamedTuple):
    """What two pulses must share to be compared point by point."""

    sample_period_s: float
    # A point is every so manyth sample.
    stride: int
    # In samples.
    rf_on: int
    flattop: int
    rf_off: int


class Baseline(NamedTuple):
    """One pulse as it arrived, [channel, point], and the beam's share of its field, or NaN."""

    points: NDArray[np.complex64]
    sampling: Sampling
    beam_loading: float


def points_of(pulse: Pulse, stride: int) -> NDArray[np.complex64]:
    """Every so manyth sample. The file has no names, so its rows are those of `CHANNELS`.

    They end with the last channel that the pulse has, and any before it that it lacks is NaN.
    """
    rows = list(map(CHANNELS.index, pulse.names))
    thin = pulse.samples[:, ::stride]
    points = np.full((rows[-1] + 1, thin.shape[1]), np.nan, np.complex64)
    points[rows] = thin
    return points


def _baseline(keys: dict[str, Any]) -> Baseline:
    raw = base64.b64decode(keys["points"], validate=True)
    points = np.frombuffer(raw, _STORED_AS).reshape(keys["channels"], -1)
    period_s, *samples = (keys[name] for name in Sampling._fields)
    sampling = Sampling(float(period_s), *map(int, samples))
    beam_loading = math.nan if keys["beam_loading"] is None else float(keys["beam_loading"])
    if not (len(MEASURED) <= len(points) <= len(CHANNELS) and points.size):
        raise ValueError("a pulse lacks a channel")
    if not (0 < sampling.sample_period_s < math.inf and sampling.stride > 0) or beam_loading < 0:
        raise ValueError("its settings are not those of a pulse")
    return Baseline(points, sampling, beam_loading)


def _parse(body: dict[str, Any]) -> dict[float, list[Baseline]]:
    return {float(it["time_s"]): list(map(_baseline, it["pulses"])) for it in body["calibrations"]}


_FORMAT = Format("calibration pulses", 2, _parse)


def load_baselines(path: Path) -> dict[float, list[Baseline]]:
    """The pulses by their calibration's `time_s`; none without a file. Raises UnreadableError."""
    return _FORMAT.load(path) or {}


def save_baselines(path: Path, pulses: Mapping[float, Sequence[Baseline]]) -> None:
    """Replace the file atomically. Raises OSError."""

    def keys(pulse: Baseline) -> dict[str, Any]:
        points = base64.b64encode(pulse.points.astype(_STORED_AS).tobytes()).decode()
        beam_loading = None if math.isnan(pulse.beam_loading) else pulse.beam_loading
        shape = {"beam_loading": beam_loading, "channels": len(pulse.points)}
        return {**pulse.sampling._asdict(), **shape, "points": points}

    entries = [{"time_s": time_s, "pulses": list(map(keys, its))} for time_s, its in pulses.items()]
    # Version 2 adds only the rows of the auxiliary channels.
    more = any(len(pulse.points) > len(AWAITED) for its in pulses.values() for pulse in its)
    _FORMAT.save(path, {"calibrations": entries}, 2 if more else 1)
