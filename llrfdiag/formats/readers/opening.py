"""Choosing a reader by what a file holds, whatever it is called."""

import zipfile
from contextlib import ExitStack
from pathlib import Path

from llrfdiag.formats.captures import CAPTURE_ATTRIBUTE
from llrfdiag.formats.readers.arrays import ContentError, PulseReader
from llrfdiag.formats.readers.npz import NpzReader
from llrfdiag.formats.readers.pv_lines import find_row_form
from llrfdiag.formats.readers.pv_rows import PvRowReader, long_lines
from llrfdiag.formats.readers.table import TableReader
from llrfdiag.text import decoded

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"\x93NUMPY": "one unnamed NumPy array; save named arrays with numpy.savez",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    **{bytes((0x80, n)): "a Python pickle, which is never loaded" for n in range(2, 6)},
}


def open_reader(path: Path, stack: ExitStack) -> tuple[PulseReader, str | None]:
    """A reader that `stack` will close, and the attribute of a capture if it is one."""
    if path.exists() and not path.is_file():
        raise ContentError("a folder, not a file" if path.is_dir() else "not a regular file")
    stream = stack.enter_context(path.open("rb"))
    start = stream.read(4104)
    stream.seek(0)
    if not start:
        raise ContentError("the file is empty")
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise ContentError(what)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return NpzReader(stack.enter_context(zipfile.ZipFile(stream))), None
    # h5py and scipy are slow to import, so each waits for a file that needs it.
    if any(start.startswith(_HDF5_MARK, offset) for offset in (0, 512, 1024, 2048, 4096)):
        from llrfdiag.formats.readers.hdf5 import Hdf5Reader
        from llrfdiag.formats.readers.hdf5_storage import open_hdf5

        file = stack.enter_context(open_hdf5(path))
        reader = Hdf5Reader(file, matlab=start.startswith(b"MATLAB"))
        return reader, reader.attribute(CAPTURE_ATTRIBUTE)
    if b"\0" in start and (start[126:128] in (b"IM", b"MI") or path.suffix.lower() == ".mat"):
        from llrfdiag.formats.readers.matlab import MatlabReader

        return MatlabReader(path), None
    text = stack.enter_context(decoded(stream))
    form = find_row_form(long_lines(text))
    return (PvRowReader(text, form) if form else TableReader(text)), None
