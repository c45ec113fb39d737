"""Ties machine code on disk to all the source that it may have been made from.

numba notices edits only to a function's own file, but compiles the constants and functions of other
files into it.
"""

import contextlib
import functools
import importlib.util
import re
import sys
import zlib
from pathlib import Path

_FROM = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_IMPORT = re.compile(r"^import ([\w.]+)", re.MULTILINE)


@functools.cache
def _read(module: str) -> tuple[int, set[str]]:
    """A loaded module's checksum, and each name in its imports that may be a module's."""
    loaded = sys.modules[module]
    source = Path(loaded.__file__ or "").read_text("utf-8")
    names = set(_IMPORT.findall(source))
    for origin, members in _FROM.findall(source):
        full = importlib.util.resolve_name(origin, loaded.__package__)
        names |= {full, *(f"{full}.{it}" for it in re.findall(r"\w+", members))}
    return zlib.crc32(source.encode()), names


@functools.cache
def checksum(module: str) -> str:
    """Of a module, and of all that it imports from its own package or ours, however deeply."""
    packages = {name.partition(".")[0] for name in (module, __name__)}
    found = [module]
    for each in found:
        ours = (it for it in _read(each)[1] - set(found) if it.partition(".")[0] in packages)
        found += [it for it in ours if getattr(sys.modules.get(it), "__file__", None)]
    return f"{sum(_read(each)[0] for each in found) % 2**32:08x}"


def remove_outdated(cache: Path, source: Path, module: str) -> None:
    """Delete the machine code that was made from other versions of a module's source."""
    for path in cache.glob(f"{source.stem}.*.nb[ci]"):
        if f"_{checksum(module)}-" not in path.name:
            # Another user may own it, or another process be doing the same.
            with contextlib.suppress(OSError):
                path.unlink()
