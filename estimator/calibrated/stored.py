"""Turns the calibration's dataclasses into plain JSON types and back, through pydantic."""

import functools
import json
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    TypeAdapter,
    ValidationError,
)
from pydantic_core import core_schema


class StoredRecord:
    """The base of a dataclass that is stored: no unknown entries, no NaN, no text for a number."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


def _nonzero(value: complex) -> complex:
    if not value:
        raise ValueError("it must not be zero")
    return value


_PAIR = core_schema.no_info_after_validator_function(
    lambda parts: complex(*parts),
    core_schema.tuple_schema([core_schema.float_schema(allow_inf_nan=False)] * 2),
    serialization=core_schema.plain_serializer_function_ser_schema(lambda z: [z.real, z.imag]),
)
Complex = Annotated[complex, GetPydanticSchema(lambda *_: _PAIR)]
NonZero = Annotated[Complex, AfterValidator(_nonzero)]
Size = Annotated[float, Field(ge=0)]

_Record = TypeVar("_Record", bound=StoredRecord)
_adapter: Callable[[type], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def dump(record: StoredRecord) -> dict[str, Any]:
    """Every field of a record, in JSON's types."""
    return dict(_adapter(type(record)).dump_python(record, mode="json"))


def _missing(whole: Any, stored: Any, prefix: str = "") -> Iterator[str]:
    """The dotted name of each entry of `whole` that `stored` lacks."""
    if isinstance(whole, list) and whole and isinstance(whole[0], dict):
        for index, pair in enumerate(zip(whole, stored, strict=True)):
            yield from _missing(*pair, f"{prefix}{index}.")
    elif isinstance(whole, dict):
        for key, value in whole.items():
            if key in stored:
                yield from _missing(value, stored[key], f"{prefix}{key}.")
            else:
                yield prefix + key


def parse(
    kind: type[_Record], stored: Mapping[str, Any], optional: Set[str] = frozenset()
) -> _Record:
    """The inverse of `dump`. Raises ValueError, naming the entry, if it is damaged.

    Only the `optional` entries may be absent. They are named with dots, as in "noise.jump".
    """
    try:
        record: _Record = _adapter(kind).validate_json(json.dumps(stored))
    except ValidationError as error:
        first = error.errors()[0]
        entry = ".".join(map(str, ("calibration", *first["loc"])))
        raise ValueError(f"{entry} is damaged: {first['msg'].lower()}") from None
    # A default must not stand in for an entry that was lost: it would move a drift's zero.
    for missing in _missing(dump(record), stored):
        if missing not in optional:
            raise ValueError(f"calibration.{missing} is missing")
    return record
