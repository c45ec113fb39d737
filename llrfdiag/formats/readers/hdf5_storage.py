"""How an HDF5 file stores its data: open for writing, behind links, or through filters."""

import contextlib
import math
from pathlib import Path
from typing import Any

import h5py

from llrfdiag.bounds import MAX_NESTING
from llrfdiag.formats.readers.arrays import ContentError

_NOT_FOLLOWED = "which is not followed; give that file, or copy the data into one file"


def open_hdf5(path: Path) -> Any:
    """The file, as a SWMR reader only if it must be: such a reader takes a cut file for whole."""
    for swmr in (False, True):
        try:
            return h5py.File(path, "r", swmr=swmr)
        except BlockingIOError:
            raise ContentError(
                "another program is still writing it. Close it there, or have that program "
                "write in SWMR mode"
            ) from None
        except OSError as error:
            # HDF5 has no error code for this.
            if "already open" not in str(error):
                raise
    raise ContentError(
        "another program is still writing it, or ended without closing it. If that program has "
        "ended, run h5clear -s on a copy"
    )


def member(group: Any, path: str, name: str, depth: int = 0) -> Any:
    """What `path` leads to from `group`, without opening another file. `name` is for messages."""
    if depth > MAX_NESTING:
        raise ContentError(f"{name} leads through more than {MAX_NESTING} links, or in a circle")
    node = group.file if path.startswith("/") else group
    for step in (step for step in path.split("/") if step not in ("", ".")):
        link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise ContentError(f"{name} leads to {path}, which the file does not hold")
        if isinstance(link, h5py.ExternalLink):
            raise ContentError(
                f"{name} is a link to another file, {link.filename}, {_NOT_FOLLOWED}"
            )
        soft = isinstance(link, h5py.SoftLink)
        node = member(node, link.path, name, depth + 1) if soft else node[step]
    return node


def check_stored_here(dataset: Any, name: str) -> None:
    """Refuse a dataset with values in other files or nowhere, which HDF5 would read as zeros."""
    if dataset.external:
        other = dataset.external[0][0]
        raise ContentError(f"{name} is stored in another file, {other}, {_NOT_FOLLOWED}")
    if not dataset.is_virtual:
        return
    # Even its shape would be looked up in the other files, so that comes last.
    layout, mapped = dataset.id.get_create_plist(), 0.0
    for index in range(layout.get_virtual_count()):
        if (other := layout.get_virtual_filename(index)) != ".":
            raise ContentError(
                f"{name} is a virtual dataset of another file, {other}, {_NOT_FOLLOWED}"
            )
        source = member(dataset.file, layout.get_virtual_dsetname(index), name)
        if not isinstance(source, h5py.Dataset) or source.is_virtual:
            raise ContentError(f"{name} is a virtual dataset of {source.name}, no plain dataset")
        check_stored_here(source, name)
        load_filters(source)
        mapped += min(source.size, _selected(layout.get_virtual_vspace(index)))
    if mapped < dataset.size:
        raise ContentError(
            f"{name} is a virtual dataset with a source for {mapped:.0f} of its "
            f"{dataset.size} values"
        )


def _selected(space: Any) -> float:
    """How many values a selection has. That of a dataset that grows may have no end."""
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        *_, count, block = space.get_regular_hyperslab()
        if h5py.h5s.UNLIMITED in (*count, *block):
            return math.inf
    return int(space.get_select_npoints())


def absent_filters(dataset: Any) -> list[str]:
    """The dataset's filters that HDF5 does not have now, each with its number."""
    layout = dataset.id.get_create_plist()
    return [
        f"{number} {label.decode(errors='replace')}".strip()
        for number, _, _, label in map(layout.get_filter, range(layout.get_nfilters()))
        if not h5py.h5z.filter_avail(number)
    ]


def load_filters(dataset: Any) -> None:
    """Add Blosc, LZ4, Zstandard, bitshuffle and the like to HDF5, if the dataset needs one."""
    if absent_filters(dataset):
        # Without the extra, reading the dataset says what to install.
        with contextlib.suppress(ModuleNotFoundError):
            import hdf5plugin  # noqa: F401
