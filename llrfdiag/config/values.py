"""The kinds of value that a key can take. YAML scalars arrive as text and are typed here."""

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from llrfdiag.config.ranges import DURATION, SAMPLE_PERIOD, Range
from llrfdiag.config.units import FREQUENCY, TIME, Dimension, split
from llrfdiag.text import number_in


class Section(BaseModel):
    """A group of keys, in which an unknown key is a mistake.

    The text under each key is its description in docs/reference/configuration.md.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        use_attribute_docstrings=True,
    )


def described(description: str, default: str = "") -> Any:
    """An optional key. `default` is what the manual says holds without it."""
    return Field(None, description=description, json_schema_extra={"default": default})


class KeyMistake(ValueError):
    """A section's keys disagree, and `key` is the one to point at."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def check_key(key: str, real: Range, value: float, origin: str = "") -> float:
    """A value that follows from a key, as `origin` says, if it is in range. Raises KeyMistake."""
    try:
        return real.check(value)
    except ValueError as error:
        raise KeyMistake(key, f"{origin}{error}") from None


def word(value: Any) -> Any:
    """A keyword, in any letter case."""
    return value.strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?[\d.]*\d,[\d,.]+([eE][-+]?\d+)?\s*\D*", value):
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


def _in_units(kind: Dimension, value: Any) -> Any:
    """A value with a unit as a number. Anything else is left for the schema to judge."""
    value = _number(value)
    if isinstance(value, str):
        number, unit = split(value)
        if unit:
            return kind.convert(number, unit)
    return value


def quantity(kind: Dimension) -> BeforeValidator:
    """Lets a number have a unit of this kind. Without one, it is in the unit of its key's name."""
    return BeforeValidator(lambda value: _in_units(kind, value))


def pair_of(kind: Dimension) -> BeforeValidator:
    """As `quantity`, for both of two numbers."""

    def convert(value: Any) -> Any:
        units = [split(_number(it))[1] if isinstance(it, str) else "" for it in _two(value)]
        numbers = [_in_units(kind, it) for it in value]
        if any(units) and not all(units):
            # Whoever writes [2, 5 kHz] hardly means 2 Hz.
            bare = str(value[units.index("")])
            if bare.strip("0.") and kind.convert("1", max(units)) != 1:
                raise ValueError(f"give both numbers their unit; {bare} has none")
        return numbers

    return BeforeValidator(convert)


def seconds(text: str) -> float:
    """A sample period, such as `0.4 us` or `4e-7`, in seconds. Raises ValueError."""
    time_s = number_in(_in_units(TIME, text))
    if not 0 < time_s < math.inf:
        raise ValueError(f"expected a time above 0, such as 0.4us or 4e-7, not {text!r}")
    return SAMPLE_PERIOD.check(time_s)


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Integer = Annotated[int, BeforeValidator(_integer)]
Text = Annotated[str, BeforeValidator(_text), AfterValidator(_printable)]
Seconds = Annotated[float, quantity(TIME), AfterValidator(DURATION.check)]
Hertz = Annotated[float, Field(gt=0), quantity(FREQUENCY)]
