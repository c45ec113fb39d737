"""A cavity with `renamed_from` takes over the state folder of its former name."""

import contextlib
import logging
from pathlib import Path
from typing import Any, NamedTuple

from llrfdiag.formats.atomic import sync_folder
from llrfdiag.formats.versioned import Format, UnreadableError, kept_path
from llrfdiag.ioc.storage.folder import locked
from llrfdiag.ioc.storage.saver import cause

_log = logging.getLogger(__name__)
_FILE = "former-names.json"


def _names(body: dict[str, Any]) -> tuple[str, ...]:
    names = body["names"]
    if not (isinstance(names, list) and all(isinstance(it, str) for it in names)):
        raise ValueError(f"its names are {names!r}")
    return tuple(names)


_FORMAT = Format("former names", 1, _names)


class Takeover(NamedTuple):
    """What became of `renamed_from`. Both are empty if there was nothing to do."""

    news: str = ""
    # Why the former state was not taken over.
    failure: str = ""


def former_names(folder: Path) -> tuple[str, ...]:
    """The names under which a state folder was written before, as far as they can be read."""
    try:
        return _FORMAT.load(folder / _FILE) or ()
    except UnreadableError as error:
        _log.warning("%s", error)
        return ()


def _is_taken_over(folder: Path, old: str) -> bool:
    """Raises UnreadableError, since a guess might put a folder in place of the true one."""
    return old in (_FORMAT.load(folder / _FILE) or ())


def take_over(folder: Path, old: str) -> Takeover:
    """Rename the folder `old` beside it to `folder`, once. Raises UserError if an IOC has either.

    The rename is the one step that counts. The note that it was done is put into the folder before
    that, so after a crash at any point the next start either finds the note or does it all again.
    """
    former = folder.with_name(old)
    try:
        if _is_taken_over(folder, old):
            if former.is_dir() and not former.samefile(folder):
                _log.warning(
                    "%s was made after its state went to %s, and is not used", former, folder.name
                )
            return Takeover()
        if not former.is_dir():
            return Takeover(failure=f"there is no folder {former}")
        # Where letter case does not count, both names may be the same folder.
        displaces = folder.exists() and not former.samefile(folder)
        with locked(former), locked(folder) if displaces else contextlib.nullcontext():
            if _is_taken_over(folder, old):
                return Takeover()
            names = [it for it in former_names(former) if it not in (old, folder.name)]
            _FORMAT.save(former / _FILE, {"names": [*names, old]})
            news = f"Took over the stored state of {old}"
            if displaces:
                # No cavity's name has a dot, so this is no other cavity's folder.
                kept = folder.rename(kept_path(folder))
                news += f". What {folder.name} had stored is kept in {kept.name}"
            former.rename(folder)
            sync_folder(folder.parent)
    except (OSError, UnreadableError) as error:
        return Takeover(failure=f"{former} cannot be taken over: {cause(error)}")
    return Takeover(news)
