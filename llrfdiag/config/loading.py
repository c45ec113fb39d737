"""From a file or a dict to a checked configuration."""

import re
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from llrfdiag.bounds import MAX_CAVITIES
from llrfdiag.config.columns import clashes
from llrfdiag.config.defaults import overlay
from llrfdiag.config.document import parse_yaml
from llrfdiag.config.mistakes import Mistakes, is_known_key
from llrfdiag.config.resolved import Config, resolve
from llrfdiag.config.schema import TopKeys
from llrfdiag.text import read_small_text

# A name is part of PV names and is a folder under state_dir.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_:+-]{0,39}")


def misnamed(name: str) -> str:
    """The rule for a cavity's name if this one breaks it, or ""."""
    rule = "a name is up to 40 letters, digits and _ : + -, and does not start with : + -"
    return "" if _NAME.fullmatch(name) else rule


def _without_empty(value: Any) -> Any:
    """A key with no value is a key left out, which is how a cavity drops one of the defaults."""
    if not isinstance(value, Mapping):
        return value
    return {
        key: _without_empty(item)
        for key, item in value.items()
        if item is not None or not is_known_key(key)
    }


def _cavities(data: Mapping[str, Any], mistakes: Mistakes) -> dict[str, Any]:
    cavities, defaults = data["cavities"], data.get("defaults") or {}
    if not isinstance(defaults, Mapping):
        raise mistakes.at(("defaults",), "expected a group of keys")
    if not isinstance(cavities, Mapping) or not cavities:
        raise mistakes.at(("cavities",), "expected each cavity's name, with its keys under it")
    if len(cavities) > MAX_CAVITIES:
        raise mistakes.at(("cavities",), f"{len(cavities)} is past the limit of {MAX_CAVITIES}")
    for name in cavities:
        if rule := misnamed(str(name)):
            raise mistakes.at(("cavities", name), rule)
    return {
        str(name): _without_empty(overlay(defaults, {} if own is None else own))
        for name, own in cavities.items()
    }


def _wrong_renames(config: Config) -> Iterator[tuple[str, str]]:
    """Each cavity whose `renamed_from` is a mistake, with what is wrong."""
    heirs: dict[str, str] = {}
    for name, cavity in config.cavities.items():
        if not (old := cavity.renamed_from):
            continue
        if rule := misnamed(old):
            yield name, f"expected the cavity's former name; {rule}"
        elif old == name:
            yield name, "is the cavity's own name; give the one that it had before"
        elif old in config.cavities:
            yield (
                name,
                (
                    f"{old} is still a cavity, and needs its state. To swap or shift names, "
                    "go through names that are not in use"
                ),
            )
        elif heirs.setdefault(old, name) != name:
            yield name, f"{heirs[old]} is renamed from {old} too, and only one can have its state"


def _build(data: Any, folder: Path, mistakes: Mistakes) -> Config:
    if not isinstance(data, Mapping):
        found = "it is empty" if data is None else "this is not a configuration"
        raise mistakes.at((), f"{found}; expected keys such as prefix and cavities")
    # Other empty keys stay, and are refused: an emptied list of hosts must not allow every host.
    merged = {**data, "captures": _without_empty(data.get("captures") or {})}
    if "cavities" in data:
        merged["cavities"] = _cavities(data, mistakes)
    if "linac" in data:
        # Even with nothing under it, it asks for the linac's alarm.
        merged["linac"] = {} if data["linac"] is None else data["linac"]
    try:
        keys = TopKeys.model_validate(merged)
    except ValidationError as failure:
        raise mistakes.of(failure) from None
    for where, message in keys.linac.mistakes(list(keys.cavities)) if keys.linac else ():
        raise mistakes.at(("linac", *where), message)
    users = {
        it: name for name, own in keys.cavities.items() for it, pv in own.context.items() if pv
    }
    for name, message in clashes(users):
        raise mistakes.at(("cavities", users[name], "context", name), message)
    config = resolve(keys, folder)
    for name, message in _wrong_renames(config):
        raise mistakes.at(("cavities", name, "renamed_from"), message)
    return config


def config_from_dict(data: Mapping[str, Any], folder: str | PathLike[str] = ".") -> Config:
    """Check a dict that has the keys of the YAML file. Its paths are relative to `folder`."""
    return _build(data, Path(folder).absolute(), Mistakes("configuration", {}))


def load_config(path: str | PathLike[str]) -> Config:
    """Read and check a YAML configuration."""
    path = Path(path)
    data, lines = parse_yaml(read_small_text(path), path)
    return _build(data, path.absolute().parent, Mistakes(str(path), lines))
