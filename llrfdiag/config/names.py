"""The name of an input PV, which may say its protocol and a field, as in Phoebus."""

import re
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator

from llrfdiag.config.values import Text
from llrfdiag.errors import UserError

Protocol = Literal["ca", "pva"]

# With one slash too, since that is a slip and never a PV's name.
_SCHEME = re.compile(r"([A-Za-z]+):(/+)(.*)")
_FIELD = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class PvName(NamedTuple):
    """`path` leads to a field of a PV Access structure, from the outermost level in."""

    protocol: Protocol
    pv: str
    path: tuple[str, ...] = ()


def with_name(text: str, name: str) -> str:
    """Put a cavity's name in place of {name}. Other braces stay: some sites' PVs have them."""
    return re.sub(r"\{name\}", lambda _: name, text, flags=re.IGNORECASE)


def parse_name(text: str) -> PvName:
    """Take `NAME`, `ca://NAME`, `pva://NAME` or `pva://NAME/value/field` apart.

    Raises UserError for another scheme, or a name or field that cannot be one.
    """
    if not (found := _SCHEME.fullmatch(text)):
        return PvName("ca", text)
    scheme, slashes, rest = found[1].lower(), found[2], found[3]
    if scheme not in ("ca", "pva"):
        if slashes == "/":
            return PvName("ca", text)
        raise UserError(f"{text}: {found[1]}:// is not a protocol here; write pva:// or ca://")
    if slashes == "/":
        raise UserError(f"{text}: write {scheme}:// with two slashes")
    pv, _, path = rest.partition("/") if scheme == "pva" else (rest, "", "")
    if not pv or re.search(r"[\s?]", pv):
        raise UserError(f"{text}: expected a PV's name after {scheme}://, with no space or ?")
    if scheme == "ca":
        return PvName("ca", pv)
    fields = tuple(re.split(r"[/.]", path)) if path else ("value",)
    for field in fields:
        if not _FIELD.fullmatch(field):
            raise UserError(
                f"{text}: {field!r} cannot be a field, which is letters, digits and _. "
                "Write a field as in pva://NAME/value/field"
            )
    return PvName("pva", pv, fields)


def bare_name(text: str) -> str:
    """What a name stands for, whichever protocol reads it."""
    _, pv, path = parse_name(text)
    return pv if path in ((), ("value",)) else "/".join((pv, *path))


def _check(text: str) -> str:
    parse_name(with_name(text, "name"))
    return text


# Of a PV, or of a variable in a file.
InputName = Annotated[Text, AfterValidator(_check)]
