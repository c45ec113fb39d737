"""JSON documents that carry their format and version."""

import itertools
import json
import logging
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from llrfdiag.ioc.errors import UserError
from llrfdiag.ioc.files.atomic import replacing
from llrfdiag.ioc.text import read_small_text

__all__ = ["Format", "UnreadableError", "keep_copy"]

_log = logging.getLogger(__name__)
_Content = TypeVar("_Content")


class UnreadableError(UserError):
    """A stored file is damaged, of another kind or from a newer version. It is left as it is."""


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it holds {name}")


def keep_copy(path: Path) -> Path:
    """Copy a file that is about to be replaced to the first free `<name>.kept-N`."""
    names = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    # Copied and not moved, so that a crash here cannot look like a first start.
    with path.open("rb") as source, replacing(kept) as stream:
        shutil.copyfileobj(source, stream)
    return kept


@dataclass(frozen=True)
class Format(Generic[_Content]):
    """One stored format. `parse` may raise any ordinary error on a damaged document."""

    kind: str
    version: int
    parse: Callable[[dict[str, Any]], _Content]

    def dumps(self, body: Mapping[str, Any]) -> str:
        """The document for a body of plain JSON values."""
        head = {"format": f"llrfdiag {self.kind}", "version": self.version}
        return json.dumps({**head, **body}, indent=1, allow_nan=False) + "\n"

    def loads(self, text: str, path: Path) -> _Content:
        """The content of a document that was found in `path`."""
        try:
            document = json.loads(text, parse_constant=_refuse_constant)
            if not isinstance(document, dict) or document.get("format") != f"llrfdiag {self.kind}":
                raise UnreadableError(f"{path} is not an llrfdiag {self.kind} file")
            version = document["version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"its version is {version!r}")
            if version > self.version:
                raise UnreadableError(
                    f"{path} is from a newer llrfdiag: its format is version {version}, "
                    f"and this one reads up to {self.version}"
                )
            return self.parse(document)
        except UnreadableError:
            raise
        except KeyError as error:
            raise UnreadableError(f"{path} is damaged: {error} is missing") from None
        except (
            ArithmeticError,
            AttributeError,
            IndexError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise UnreadableError(f"{path} is damaged: {error}") from None

    def load(self, path: Path) -> _Content | None:
        """The content of a file, or None if there is no such file."""
        try:
            path.lstat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise UnreadableError(f"{path}: cannot be read: {error.strerror}") from None
        try:
            text = read_small_text(path)
        except UserError as error:
            raise UnreadableError(str(error)) from None
        return self.loads(text, path)

    def save(self, path: Path, body: Mapping[str, Any]) -> None:
        """Replace a file atomically, first copying aside one that is unreadable. Raises OSError."""
        text = self.dumps(body)
        try:
            if path.is_file():
                self.load(path)
        except UnreadableError as error:
            _log.warning("%s; it is kept as %s", error, keep_copy(path).name)
        with replacing(path) as stream:
            stream.write(text.encode())
