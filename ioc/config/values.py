"""The kinds of value that a key can take. YAML scalars arrive as text and are typed here."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

__all__ = [
    "Integer",
    "KeyMistake",
    "Number",
    "Pair",
    "Positive",
    "Section",
    "Text",
    "word",
]


class Section(BaseModel):
    """A group of keys, in which an unknown key is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class KeyMistake(ValueError):
    """A section's keys disagree, and `key` is the one to point at."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def word(value: Any) -> Any:
    """A keyword, in any letter case."""
    return value.strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?[\d.]*\d,[\d,.]+([eE][-+]?\d+)?", value):
        raise ValueError(f"write {value!r} with a decimal point and no comma")
    return value.replace("\N{MINUS SIGN}", "-")


def _integer(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]+", value):
        return int(value, 16)
    return _number(value)


def _text(value: Any) -> Any:
    # A column is named by its number.
    return str(value) if type(value) is int else value


def _printable(value: str) -> str:
    if not value.strip():
        raise ValueError("must not be empty")
    if not value.isprintable():
        raise ValueError(f"{value!r} holds a character that cannot be printed")
    return value.strip()


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("expected two numbers with decimal points, such as [0.2, 0.5]")
    return value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Integer = Annotated[int, BeforeValidator(_integer)]
Text = Annotated[str, BeforeValidator(_text), AfterValidator(_printable)]
Pair = Annotated[tuple[Number, Number], BeforeValidator(_two)]
