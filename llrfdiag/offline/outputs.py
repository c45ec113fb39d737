"""Guards for the files that a command writes."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from llrfdiag.errors import UserError

_log = logging.getLogger(__name__)

# The kinds of file that people know by their names. The first suffix of each is the usual one.
_KINDS = {
    "JSON": (".json",),
    "YAML": (".yaml", ".yml"),
    "a NumPy archive": (".npz",),
    "a single NumPy array": (".npy",),
    "HDF5": (".h5", ".hdf5", ".hdf", ".nxs"),
    "a MATLAB file": (".mat",),
    "a text table": (".csv", ".tsv"),
    "a spreadsheet": (".xlsx", ".xls", ".ods"),
    "a Parquet table": (".parquet",),
    "a pickle": (".pkl", ".pickle"),
    "XML": (".xml",),
    "TOML": (".toml",),
    "a web page": (".html", ".htm"),
    "a compressed file": (".gz", ".bz2", ".xz", ".zip"),
    "a PNG picture": (".png",),
    "a JPEG picture": (".jpg", ".jpeg"),
    "an SVG picture": (".svg",),
    "a PDF document": (".pdf",),
    "plain text": (".txt", ".text", ".log"),
}
_KIND_OF = {suffix: kind for kind, suffixes in _KINDS.items() for suffix in suffixes}
_TEXT = {"JSON", "YAML"}


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Before any work is done, refuse an output that is an input, a folder or given twice."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if os.path.isdir(path):
            raise UserError(f"{path}: a folder, not a file to write")
        if os.path.realpath(path) in taken:
            raise UserError(f"{path}: this command already uses that file; give another name")
        taken.add(os.path.realpath(path))


def warn_of_misleading_name(path: Path, suffix: str) -> None:
    """Warn if `path` promises another kind of file than the one written, given as its `suffix`.

    The file is still written under that name. A name that promises nothing gets no warning.
    """
    written, promised = _KIND_OF[suffix], _KIND_OF.get(path.suffix.lower())
    if promised in (None, written) or (promised == "plain text" and written in _TEXT):
        return
    _log.warning(
        "%s will be %s, though its name promises %s; better name it %s",
        path,
        written,
        promised,
        path.with_suffix(suffix).name,
    )
