"""XML from plain data. Everything goes through ElementTree, so that text stays text."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element


def element(
    tag: str, attributes: Mapping[str, object] | None = None, /, *last: Element, **children: Any
) -> Element:
    """With a child for each keyword (a scalar, an element, a list or a dict), and then `last`."""
    node = Element(tag, {name: _text(value) for name, value in (attributes or {}).items()})
    for name, value in children.items():
        if isinstance(value, dict):
            node.append(element(name, **value))
            continue
        child = ElementTree.SubElement(node, name)
        if isinstance(value, Element):
            child.append(value)
        elif isinstance(value, list):
            child.extend(value)
        else:
            child.text = _text(value)
    node.extend(last)
    return node


def document(root: Element, indent: bool = True) -> str:
    """A file's text. Without `indent`, each child of the root takes one line."""
    if indent:
        ElementTree.indent(root)
    else:
        root.text = "\n"
        for child in root:
            child.tail = "\n"
    body = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- Written by llrfdiag. -->\n{body}\n'


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
