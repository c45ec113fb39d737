"""The forms in which hardware gives a pulse, each with the keys that describe it."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from llrfdiag.formats.decoding import pack
from tests.hardware.sender import i_and_q
from tests.station.rig import CHANNELS, EIGHT_ARRAYS, PAPER


class Form(NamedTuple):
    keys: dict
    arrays: Callable = i_and_q
    stamp: Callable | None = None


def _inputs(*keys, **options):
    return {
        channel: {key: f"SIM:{{name}}:{channel}:{key}" for key in keys} | options
        for channel in CHANNELS
    }


def _polar(pulse):
    arrays = {}
    for channel, row in zip(CHANNELS, pulse, strict=True):
        phase = np.angle(row, deg=True).astype(np.float32)
        # As hardware gives where I is zero.
        phase[985] = np.nan if channel in ("forward", "drive") else phase[985]
        arrays |= {
            f"{channel}:amplitude": abs(row).astype(np.float32),
            f"{channel}:phase_deg": phase,
        }
    return arrays


def _interleaved(pulse):
    counts = np.rint(pulse.view(float) * 2**13).astype(np.int16)
    return {f"{channel}:interleaved": row for channel, row in zip(CHANNELS, counts, strict=True)}


def _adjusted(pulse):
    pickup, forward, reflected, drive = np.pad(pulse, ((0, 0), (100, 0)))
    rows = [pickup.conj(), np.roll(forward, -5), reflected * 1000, np.roll(drive, -2).conj()]
    return i_and_q(np.array(rows))


def _pulse_id(sender, index):
    # The records' clocks are far apart, and the ID rolls over within the first pulses.
    seconds, nanoseconds = divmod(sender.time_ns + index * 5_000_000, 10**9)
    coarse = min(nanoseconds, 999_800_000) & ~0x1FFFF
    return seconds * 10**9 + coarse + (131_010 + 3 * sender.count) % 131_040


_ADJUSTMENTS = {
    "pickup": {"conjugate": True},
    "forward": {"delay_samples": 5},
    "reflected": {"scale": 1e-3},
    "drive": {"delay_samples": 2, "conjugate": True},
}
_LENGTHS = itertools.cycle([1000, 1000, 1000, 985, 992])

FORMS = {
    "POLAR": Form({"inputs": _inputs("amplitude", "phase_deg")}, _polar),
    "INTERLEAVED": Form({"inputs": _inputs("interleaved", scale=2.0**-13)}, _interleaved),
    "PACKED": Form(
        {"inputs": {"packed": "SIM:{name}:PACKED", "channels": CHANNELS[::-1]}},
        lambda pulse: {"PACKED": np.rint(pack(pulse[::-1]) * 2**20).astype(np.int32)},
    ),
    "PRETRIGGER": Form(
        {
            "inputs": {name: EIGHT_ARRAYS[name] | _ADJUSTMENTS[name] for name in CHANNELS},
            "timing_s": {key: time_s + 100e-6 for key, time_s in PAPER["timing_s"].items()},
        },
        _adjusted,
    ),
    "CHANGING": Form({"inputs": EIGHT_ARRAYS}, lambda pulse: i_and_q(pulse[:, : next(_LENGTHS)])),
    "SEPARATE": Form(
        {"inputs": EIGHT_ARRAYS}, stamp=lambda sender, index: sender.time_ns + index * 200_000
    ),
    "PULSE_ID": Form(
        {"inputs": EIGHT_ARRAYS, "match": {"by": "pulse_id", "mask": 0x1FFFF}}, stamp=_pulse_id
    ),
}
FORMS["PACKED"].keys["inputs"] |= {channel: {"scale": 2.0**-20} for channel in CHANNELS}
