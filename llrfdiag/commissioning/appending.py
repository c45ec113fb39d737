"""Adds cavities to a user's configuration, and leaves each of its bytes as it is."""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from llrfdiag.commissioning.writing import cavity_lines
from llrfdiag.config import load_config
from llrfdiag.config.document import parse_yaml, yaml_events
from llrfdiag.errors import UserError, writing
from llrfdiag.formats.atomic import replacing
from llrfdiag.text import read_small_text

# A line with its end, as YAML counts them.
_LINE = re.compile("[^\r\n\x85\u2028\u2029]*(?:\r\n|[\r\n\x85\u2028\u2029]|$)")
_MARK = "\N{ZERO WIDTH NO-BREAK SPACE}"


def read_keys(path: Path) -> dict[str, Any]:
    """The keys of a configuration that can be appended to. Raises UserError."""
    load_config(path)
    if not os.access(path, os.W_OK):
        raise UserError(f"{path}: cannot be written: Permission denied")
    keys: dict[str, Any] = parse_yaml(read_small_text(path), path)[0]
    return keys


def _cavities_events(text: str) -> tuple[Any, list[Any], Any]:
    """The parser's events for the key `cavities`, for its value, and the one after those."""
    nodes: list[list[Any]] = []
    depth = 0
    for event in yaml_events(text):
        if depth == 1:
            nodes.append([])
        if depth:
            nodes[-1].append(event)
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
    for (key, *_), value, (after, *_) in zip(nodes[::2], nodes[1::2], nodes[2::2], strict=False):
        if getattr(key, "value", "").strip().lower() == "cavities" and len(value) > 1:
            return key, value, after
    raise ValueError("its cavities are those of an alias")


def _inserted(raw: str, text: str, cavities: Mapping[str, Mapping[str, Any]]) -> str:
    """`raw` with the cavities after its last one. `text` is the same as the loader reads it."""
    key, value, after = _cavities_events(text)
    lines = _LINE.findall(raw)
    if value[0].flow_style:
        end = value[-2].end_mark
        at = len("".join(lines[: end.line])) + end.column
        return f"{raw[:at]}, {json.dumps(cavities)[1:-1]}{raw[at:]}"
    outer, indent = key.start_mark.column, value[1].start_mark.column
    last = isinstance(after, yaml.MappingEndEvent)
    row = after.start_mark.line
    # A comment that stands directly above the next key is about that key.
    while not last and re.match(rf" {{0,{outer}}}#", lines[row - 1]):
        row -= 1
    while not "".join(lines[row - 1 : row]).strip():
        row -= 1
    newline = re.findall("\r\n|\r|\n", raw)[0]
    before = "".join(lines[:row])
    added = [
        " " * indent + line + newline
        for name, keys in cavities.items()
        for line in cavity_lines(name, keys, " " * (indent - outer))
    ]
    return "".join([before, newline * (before[-1] not in "\r\n"), *added, *lines[row:]])


def _with_cavities(path: Path, cavities: Mapping[str, Mapping[str, Any]]) -> bytes:
    content = path.read_bytes()
    encoding = json.detect_encoding(content[:4]).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if content[0] == 0xFF else "-be"
    # Bytes of a legacy code page, which a comment may have, go back as they came.
    raw = content.decode(encoding, "surrogateescape")
    body = raw.removeprefix(_MARK).rstrip("\x1a")
    start = int(raw.startswith(_MARK))
    new = raw[:start] + _inserted(body, read_small_text(path), cavities) + raw[start + len(body) :]
    return new.encode(encoding, "surrogateescape")


def append(path: Path, cavities: Mapping[str, Mapping[str, Any]]) -> None:
    """Add each cavity with its own keys. Raises UserError, and the file is then as it was."""
    before = read_keys(path)
    lines = [line for name, keys in cavities.items() for line in cavity_lines(name, keys)]
    try:
        with writing(path), replacing(path) as stream:
            stream.write(_with_cavities(path, cavities))
            stream.flush()
            after = read_keys(partial := Path(stream.name))
            names = list(after["cavities"])
            after["cavities"] = {it: after["cavities"].get(it) for it in before["cavities"]}
            if after != before or names != [*before["cavities"], *cavities]:
                raise ValueError("that would change what it says")
            shutil.copymode(path, partial)
            # A service may read the file by its owner or its group.
            with contextlib.suppress(PermissionError):
                os.chown(partial, path.stat().st_uid, path.stat().st_gid)
    except (UserError, ValueError) as error:
        raise UserError(
            f"{path} is left as it was, since nothing could be appended: {error}\n"
            "Put this under its cavities by hand:\n" + "\n".join(f"  {it}" for it in lines)
        ) from None
