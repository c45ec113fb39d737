"""Post-mortems: the same pulses of every station, each as a capture in a group of one HDF5 file."""

import contextlib
import functools
import io
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.evidence import Evidence, Occasion, PulseState, Shown, Sign, Why
from llrfdiag.estimator.linac.layout import Group, Layout, Shares
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.quantities import Location
from llrfdiag.formats.captures import CAPTURE_ATTRIBUTE, CaptureInfo, capture_image
from llrfdiag.formats.readers.arrays import PulseReader, find_name
from llrfdiag.formats.versioned import Format

# What a part needs beside its samples, most of it for the calibration.
_SPARE_BYTES = 2**16
# No part unpacks to more, whatever its PV holds.
_MOST_UNPACKED_BYTES = 2**28
_KIND = "post-mortem"
_PARTS: dict[str | None, Location | None] = {None: None, **{part.value: part for part in Location}}


class WhichStation(UserError):
    """One station of a post-mortem is wanted, and none is named that it has."""


@dataclass(frozen=True)
class PostMortem:
    """What the linac knew, beside the pulses."""

    layout: Layout
    occasion: Occasion
    # What each station that answered had made of its pulses, with the evidence of its clock.
    evidence: Mapping[str, Evidence] = field(default_factory=dict)
    # Why a station's evidence or pulses are not here.
    missing: Mapping[str, str] = field(default_factory=dict)
    # What the IOC said.
    text: str = ""
    # The stations whose pulses the file has. `postmortem_image` sets it.
    saved: tuple[str, ...] = ()


def pack_part(
    info: CaptureInfo,
    pulses: Sequence[Pulse],
    time_ns: Sequence[int],
    most_bytes: int,
) -> bytes:
    """A station's pulses for `postmortem_image`: a capture in single precision, compressed.

    If they are too long for `most_bytes`, those furthest from `info.trigger` are left out. Raises
    ValueError if even that one is too long.
    """
    each = 8 * max(pulse.samples.size for pulse in pulses)
    count = max(1, (most_bytes - _SPARE_BYTES) // each)
    # At equal distance, the pulse before a trip shows more than the one after.
    nearest = sorted(range(len(pulses)), key=lambda k: abs(k - info.trigger + 0.25))[:count]
    kept = slice(min(nearest), max(nearest) + 1)
    info = replace(info, trigger=info.trigger - kept.start)
    # A sample that single precision cannot hold was corrupt, and still is as infinity.
    with np.errstate(over="ignore"):
        part = zlib.compress(capture_image(info, pulses[kept], time_ns[kept], np.complex64), 1)
    if len(part) > most_bytes:
        raise ValueError(f"one pulse takes {len(part)} bytes, and there is room for {most_bytes}")
    return part


def _unpacked(part: bytes) -> io.BytesIO:
    """An array PV may come padded with zeros, which are passed over."""
    stream = zlib.decompressobj()
    image = stream.decompress(part, _MOST_UNPACKED_BYTES)
    if not stream.eof:
        raise ValueError("they are cut short")
    return io.BytesIO(image)


def _group_of(station: str, layout: Layout) -> str:
    """Where a station's pulses are in the file. A name may hold what a group's cannot."""
    return f"stations/{layout.cavities.index(station) + 1}"


def _copy(part: bytes, station: str, file: Any, layout: Layout) -> None:
    import h5py

    with h5py.File(_unpacked(part), "r") as capture:
        text = capture.attrs[CAPTURE_ATTRIBUTE]
        if (name := json.loads(text)["cavity"]) != station:
            raise ValueError(f"they are those of {name}")
        arrays = {name: dataset[()] for name, dataset in capture.items()}
    group = file.create_group(_group_of(station, layout))
    group.attrs[CAPTURE_ATTRIBUTE] = text
    for name, array in arrays.items():
        group.create_dataset(name, data=array, chunks=array.shape, fletcher32=True)


def _body(content: PostMortem) -> dict[str, Any]:
    return {
        "occasion": content.occasion._asdict(),
        "cavities": content.layout.cavities,
        "groups": [it._asdict() for it in content.layout.groups],
        "saved": content.saved,
        "missing": dict(content.missing),
        "text": content.text,
        "evidence": {
            name: _plain(it) | {"signs": list(map(_plain, it.signs))}
            for name, it in content.evidence.items()
        },
    }


def _plain(record: Evidence | Sign) -> dict[str, Any]:
    """JSON has null for a number that is not known."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record._asdict().items()
    }


def _times(keys: dict[str, Any], fields: Sequence[str]) -> dict[str, Any]:
    seconds = {
        it: math.nan if keys[it] is None else float(keys[it]) for it in fields if it[-2:] == "_s"
    }
    return seconds | {it: int(keys[it]) for it in fields if it.endswith("_ns")}


def _evidence(keys: dict[str, Any]) -> Evidence:
    signs = (
        Sign(Shown(it["shown"]), part=_PARTS[it["part"]], **_times(it, Sign._fields))
        for it in keys["signs"]
    )
    return Evidence(
        id_mask=int(keys["id_mask"]),
        pulses=tuple((int(time_ns), PulseState(state)) for time_ns, state in keys["pulses"]),
        signs=tuple(signs),
        out_of_service=bool(keys.get("out_of_service")),
        **_times(keys, Evidence._fields),
    )


def _content(body: dict[str, Any]) -> PostMortem:
    groups = (
        Group(str(it["name"]), Shares(it["shares"]), tuple(map(str, it["cavities"])))
        for it in body["groups"]
    )
    layout, occasion = Layout(tuple(map(str, body["cavities"])), tuple(groups)), body["occasion"]
    pulse_id = None if occasion["pulse_id"] is None else int(occasion["pulse_id"])
    if strangers := {*body["saved"], *body["evidence"]} - set(layout.cavities):
        raise ValueError(f"{min(strangers)} is not among its cavities")
    return PostMortem(
        layout,
        Occasion(Why(occasion["why"]), int(occasion["time_ns"]), str(occasion["source"]), pulse_id),
        {name: _evidence(keys) for name, keys in body["evidence"].items()},
        {name: str(why) for name, why in body["missing"].items()},
        str(body["text"]),
        tuple(body["saved"]),
    )


_FORMAT = Format(_KIND, 1, _content)


def is_postmortem(attribute: str) -> bool:
    """Whether a file's attribute is a post-mortem's, of any version, and not a capture's."""
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        return bool(json.loads(attribute)["format"] == f"llrfdiag {_KIND}")
    return False


# Each of its stations is opened by itself.
@functools.lru_cache(maxsize=1)
def parse_postmortem(attribute: str, path: Path) -> PostMortem:
    """Read the attribute that makes a file a post-mortem. Raises UnreadableError."""
    return _FORMAT.loads(attribute, path)


def open_station(
    path: Path, content: PostMortem, name: str | None, stack: contextlib.ExitStack
) -> tuple[PulseReader, str]:
    """A station's pulses, which `stack` will close, and their attribute as a capture."""
    from llrfdiag.formats.readers.hdf5 import Hdf5Reader
    from llrfdiag.formats.readers.hdf5_storage import member, open_hdf5

    names = content.layout.cavities
    listed = ", ".join(names) if len(names) < 7 else f"{names[0]}, {names[1]}, ... {names[-1]}"
    if name is None:
        raise WhichStation(
            f"{path} is a post-mortem of {listed}. `llrfdiag analyze {path}` tells what happened. "
            "For one station's pulses, give analyze or calibrate its name as --cavity, or as "
            "cavity= in Python"
        )
    if (station := find_name(name, names)) is None:
        raise WhichStation(f"{path} has no cavity {name}. It is a post-mortem of {listed}")
    if station not in content.saved:
        raise WhichStation(f"{path} has no pulses of {station}: {content.missing.get(station)}")
    group = member(
        stack.enter_context(open_hdf5(path)), _group_of(station, content.layout), station
    )
    return Hdf5Reader(group, matlab=False), str(group.attrs[CAPTURE_ATTRIBUTE])


def postmortem_image(
    content: PostMortem, parts: Mapping[str, bytes]
) -> tuple[PostMortem, memoryview]:
    """What a file of these parts, by station, holds; and its bytes.

    A part that is damaged is left out, and `missing` then says so.
    """
    # Imported here so that an IOC starts without it.
    import h5py

    saved, missing, layout = [], dict(content.missing), content.layout
    # HDF5 does not recover from a failed write, so a full disk must meet only Python's own I/O.
    image = io.BytesIO()
    # From that version on, HDF5 keeps checksums of its own structure.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        for station in layout.cavities:
            if station not in parts:
                missing.setdefault(station, "its pulses did not arrive")
                continue
            try:
                _copy(parts[station], station, file, layout)
                saved.append(station)
            except (KeyError, OSError, ValueError, zlib.error) as error:
                missing[station] = f"its pulses arrived damaged: {error}"
        content = replace(content, missing=missing, saved=tuple(saved))
        file.attrs[CAPTURE_ATTRIBUTE] = _FORMAT.dumps(_body(content))
    return content, image.getbuffer()
