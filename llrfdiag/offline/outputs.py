"""Guards for the files that a command writes."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from llrfdiag.ioc.errors import UserError

__all__ = ["check_outputs", "writing"]


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Before any work is done, refuse an output that is an input, a folder or given twice."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if os.path.isdir(path):
            raise UserError(f"{path}: a folder, not a file to write")
        if os.path.realpath(path) in taken:
            raise UserError(f"{path}: this command already uses that file; give another name")
        taken.add(os.path.realpath(path))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a plain message."""
    try:
        yield
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror or error}") from None
