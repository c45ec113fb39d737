"""The one place where a text file's bytes become characters."""

import codecs
import io
from pathlib import Path
from typing import BinaryIO, TextIO

from llrfdiag.bounds import MAX_SETTINGS_BYTES
from llrfdiag.errors import UserError

__all__ = ["decoded", "read_small_text"]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) == 4 and start[0] and start[2] and not start[1] and not start[3]:
        return "utf-16-le"
    if len(start) == 4 and start[1] and start[3] and not start[0] and not start[2]:
        return "utf-16-be"
    return "utf-8-sig"


def decoded(stream: BinaryIO) -> TextIO:
    """The stream as text, in the encoding that it marks and with any line ends.

    Bytes of a legacy code page become U+FFFD. They are harmless in a comment or a title, and
    anywhere else they make a name or a number that is refused.
    """
    start = stream.read(4)
    stream.seek(0)
    return io.TextIOWrapper(stream, _encoding(start), errors="replace")


def read_small_text(path: Path) -> str:
    """The whole of a file of settings."""
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror}") from None
    if len(content) > MAX_SETTINGS_BYTES:
        raise UserError(f"{path}: larger than the limit of {MAX_SETTINGS_BYTES} bytes")
    # Old DOS tools end a file with Ctrl-Z, and text pasted from a page has no-break spaces.
    return decoded(io.BytesIO(content)).read().rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
