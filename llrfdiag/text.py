"""The one place where a text file's bytes become characters, and a text a number."""

import io
import json
import math
from pathlib import Path
from typing import BinaryIO, TextIO

from llrfdiag.bounds import MAX_SETTINGS_BYTES
from llrfdiag.errors import UserError


def decoded(stream: BinaryIO) -> TextIO:
    """The stream as text, in UTF-8, UTF-16 or UTF-32 and with any line ends.

    Bytes of a legacy code page become U+FFFD. They are harmless in a comment or a title, and
    anywhere else they make a name or a number that is refused.
    """
    start = stream.read(4)
    stream.seek(0)
    return io.TextIOWrapper(stream, json.detect_encoding(start), errors="replace")


def number_in(text: str | float) -> float:
    """The number that a text spells, or else NaN, which lies in no range."""
    try:
        return float(text)
    except ValueError:
        return math.nan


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
