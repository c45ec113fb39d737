"""The one exception that means a user's mistake."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


class UserError(ValueError):
    """Bad input, with a message that names the cause. The command line exits 2 on it."""


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a plain message."""
    try:
        yield
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror or error}") from None
