"""JSON documents that carry their format and version."""

import itertools
import json
import logging
import os
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from llrfdiag.errors import UserError
from llrfdiag.formats.atomic import replacing
from llrfdiag.text import read_small_text

_log = logging.getLogger(__name__)
_Content = TypeVar("_Content")


class UnreadableError(UserError):
    """A stored file is damaged, of another kind or from a newer version. It is left as it is."""


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it holds {name}")


def _copy(path: Path, copy: Path) -> Path:
    # Copied and not moved, so that a crash here cannot look like a first start.
    with path.open("rb") as source, replacing(copy) as stream:
        shutil.copyfileobj(source, stream)
    return copy


def kept_path(path: Path) -> Path:
    """The first `<name>.kept-N` beside it that nothing has, not even a dangling link."""
    names = (path.with_name(f"{path.name}.kept-{n}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def keep_copy(path: Path) -> Path:
    """Copy a file that is about to be replaced to its `kept_path`."""
    return _copy(path, kept_path(path))


@dataclass(frozen=True)
class Format(Generic[_Content]):
    """One stored format, of which `version` is the newest.

    `parse` gets a document of any version up to that, and may raise any ordinary error on a
    damaged one.
    """

    kind: str
    version: int
    parse: Callable[[dict[str, Any]], _Content]

    def dumps(self, body: Mapping[str, Any], version: int | None = None) -> str:
        """The document for a body of plain JSON values, by default in the newest version."""
        head = {"format": f"llrfdiag {self.kind}", "version": version or self.version}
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

    def save(self, path: Path, body: Mapping[str, Any], version: int | None = None) -> None:
        """Replace a file atomically. Raises OSError.

        One that is unreadable is first copied aside. So is one of an older version, since the
        release that wrote it cannot read what takes its place.
        """
        text = self.dumps(body, version)
        if path.is_file():
            self._preserve(path, version or self.version)
        with replacing(path) as stream:
            stream.write(text.encode())

    def _preserve(self, path: Path, new_version: int) -> None:
        def version_if_whole(document: dict[str, Any]) -> int:
            self.parse(document)
            return int(document["version"])

        try:
            version = Format(self.kind, self.version, version_if_whole).load(path)
        except UnreadableError as error:
            _log.warning("%s; it is kept as %s", error, keep_copy(path).name)
            return
        if version and version < new_version:
            copy = _copy(path, path.with_name(f"{path.name}.version-{version}"))
            _log.info("%s is of an older format, and is kept as %s", path, copy.name)
