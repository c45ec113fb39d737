"""YAML text to plain dicts, lists and strings, remembering the line of each key.

Scalars stay text until the schema types them. So `805e6` is a number, a cavity may be called `NO`
or `010`, and no tag ever builds an object.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from llrfdiag.bounds import MAX_NESTING, MAX_YAML_VALUES
from llrfdiag.errors import UserError

KeyPath = tuple[str | int, ...]
# The sections whose keys are the user's own names, which keep their letter case.
NAMED: tuple[KeyPath, ...] = (("cavities",), ("linac", "groups"))

_TOO_DEEP = f"nested deeper than the limit of {MAX_NESTING} levels"
_NULLS = ("", "~", "null")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "bool", "seq", "map")}
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def _has_names(where: KeyPath) -> bool:
    in_cavity = where[:1] == ("cavities",) and where[2:] == ("context",)
    return where in NAMED or in_cavity or where == ("defaults", "context")


def yaml_events(text: str) -> Iterator[Any]:
    """What the parser meets in a text, each with its line and column."""
    yield from yaml.parse(text, _LOADER)


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[KeyPath, int] = {}
        self.count = 0

    def mistake(self, at: Any, message: str) -> UserError:
        return UserError(f"{self.path}:{at.start_mark.line + 1}: {message}")

    def check_size(self, text: str) -> None:
        """Go through the events first, because composing recurses as deep as the file nests."""
        depth = 0
        for count, event in enumerate(yaml_events(text)):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            self.check_bounds(event, depth, count // 2)

    def check_bounds(self, at: Any, depth: int, count: int) -> None:
        if depth > MAX_NESTING:
            raise self.mistake(at, _TOO_DEEP)
        if count > MAX_YAML_VALUES:
            raise self.mistake(at, f"more than the limit of {MAX_YAML_VALUES} values")

    def value(self, node: yaml.Node, where: KeyPath, depth: int) -> Any:
        self.count += 1
        self.check_bounds(node, depth, self.count)
        if node.tag not in _PLAIN_TAGS:
            raise self.mistake(node, f"the tag {node.tag!r} is not allowed; write a plain value")
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, where, depth)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*where, i), depth + 1) for i, item in enumerate(node.value)]
        assert isinstance(node, yaml.ScalarNode)
        return None if not node.style and node.value.lower() in _NULLS else node.value

    def mapping(self, node: yaml.MappingNode, where: KeyPath, depth: int) -> dict[str, Any]:
        result: dict[str, Any] = {}
        seen: dict[str, int] = {}
        # Merged keys come first, so that the mapping's own replace them.
        for key_node, value_node in sorted(node.value, key=lambda pair: pair[0].value != "<<"):
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.mistake(key_node, "a key must be a word; quote text that starts with {")
            key, line = key_node.value.strip(), key_node.start_mark.line + 1
            if key == "<<":
                result.update(self.merged(value_node, where, depth))
                continue
            if key.lower() in seen:
                first = seen[key.lower()]
                raise self.mistake(key_node, f"{key!r} is repeated; it is also on line {first}")
            seen[key.lower()] = line
            key = key if _has_names(where) else key.lower()
            self.lines[(*where, key)] = line
            result[key] = self.value(value_node, (*where, key), depth + 1)
        return result

    def merged(self, node: yaml.Node, where: KeyPath, depth: int) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for part in reversed(node.value) if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(part, yaml.MappingNode):
                raise self.mistake(part, "<< needs a group of keys to merge")
            result.update(self.value(part, where, depth + 1))
        return result


def _syntax_mistake(path: Path, text: str, error: yaml.MarkedYAMLError) -> UserError:
    marks = [mark for mark in (error.problem_mark, error.context_mark) if mark]
    message = error.problem or "cannot be read"
    if error.context and len(marks) == 2:
        message += f" ({error.context}, line {marks[1].line + 1})"
    number = marks[0].line if marks else 0
    line = "".join(text.split("\n")[number : number + 1])
    if "\t" in line[: len(line) - len(line.lstrip())]:
        message = "indent with spaces, not tabs"
    elif "cannot start any token" in message:
        message = f"{line.strip()[:40]!r} has a character that must be removed or quoted"
    elif "nesting depth" in message:
        message = _TOO_DEEP
    elif "{name}" in re.sub(r'"[^"]*"', "", line) or re.search(r": \S+:\s*(#|$)", line):
        message += '; put text that has {name} or ends in a colon in "quotes"'
    return UserError(f"{path}:{number + 1}: not valid YAML: {message}")


def parse_yaml(text: str, path: Path) -> tuple[Any, dict[KeyPath, int]]:
    """The document's values with keys in lower case, and the line of each key."""
    reader = _Reader(path)
    try:
        reader.check_size(text)
        roots = [node for node in yaml.compose_all(text, _LOADER) if node.value]
    except yaml.MarkedYAMLError as error:
        raise _syntax_mistake(path, text, error) from None
    except yaml.YAMLError as error:
        raise UserError(f"{path}: not YAML text: {str(error).splitlines()[0]}") from None
    if len(roots) > 1:
        raise reader.mistake(roots[1], "a second document starts here; remove the --- above it")
    return (reader.value(roots[0], (), 0) if roots else None), reader.lines
