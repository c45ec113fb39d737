"""An object as compiled code sees it: its annotated attributes, in one array of 64-bit words.

Numbers, arrays, tuples of a fixed length and other such objects are taken, and so are properties
that give them. Anything else, such as what may be None, is left out. Arrays are not copied.

A class names the attributes that change. Those in `remembers` are real numbers or tuples of them,
which either side may set. Those in `renews` are tables, which only the interpreter replaces.
"""

import copy
import dataclasses
import functools
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from llrfdiag.estimator.model import IntArray

_WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64, complex: types.complex128}


class _Instance(types.Type):  # type: ignore[misc]
    """A pointer to an object's first word, which says how many words come before it."""

    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        # Each attribute's place in words, and its type.
        self.fields = fields
        super().__init__(f"{name}_{zlib.crc32(repr(fields).encode()):08x}")


def _pointer_model(manager: Any, kind: _Instance) -> Any:
    return models.PrimitiveModel(manager, kind, _WORD.as_pointer())


register_model(_Instance)(_pointer_model)


@functools.cache
def type_class(cls: Any) -> Any:
    """The class of numba's types for the instances of this one, on which methods can hang."""
    names = {"__module__": cls.__module__, "__qualname__": f"{cls.__qualname__}._numba_class"}
    cls._numba_class = type(cls.__name__, (_Instance,), names)
    register_model(cls._numba_class)(_pointer_model)
    return cls._numba_class


def _place(context: Any, builder: Any, kind: _Instance, start: Any, name: str) -> tuple[Any, Any]:
    place, field = kind.fields[name]
    word = builder.gep(start, [_WORD(place)])
    if isinstance(field, _Instance):
        return field, word
    return field, builder.bitcast(word, context.get_data_type(field).as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Instance

    def generic_resolve(self, kind: _Instance, name: str) -> Any:
        return kind.fields.get(name, (0, None))[1]


@lower_getattr_generic(_Instance)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, kind: _Instance, start: Any, name: str) -> Any:
    field, at = _place(context, builder, kind, start, name)
    return at if isinstance(field, _Instance) else context.unpack_value(builder, field, at)


@lower_setattr_generic(_Instance)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (start, value) = signature.args, arguments
    field, at = _place(context, builder, kind, start, name)
    context.pack_value(builder, field, context.cast(builder, value, given, field), at)


@unbox(_Instance)  # type: ignore[untyped-decorator]
def _unbox(kind: _Instance, mirror: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(mirror, "address")
    start = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(start)


@intrinsic  # type: ignore[untyped-decorator]
def defer(typing: Any, instance: Any) -> Any:
    """Set the first of `Mirror.words`, from any object in it."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        before = builder.neg(builder.load(arguments[0]))
        builder.store(_WORD(1), builder.gep(arguments[0], [before]))
        return context.get_dummy_value()

    return types.none(instance), write


@functools.cache
def _parts(hint: Any) -> tuple[Any, ...]:
    """The annotations of a tuple's items, if it is one of a fixed length."""
    if hasattr(hint, "_fields"):
        return tuple(get_type_hints(hint).values())
    return get_args(hint) if get_origin(hint) is tuple and ... not in get_args(hint) else ()


@functools.cache
def _is_object(hint: Any) -> bool:
    return dataclasses.is_dataclass(hint) or hasattr(hint, "_numba_class")


def _is_plain(hint: Any) -> bool:
    """Whether it is a number, an array, or a tuple of those."""
    if parts := _parts(hint):
        return all(map(_is_plain, parts))
    return hint in _SCALARS or getattr(get_origin(hint), "__name__", "") in ("ndarray", "NDArray")


@functools.cache
def _attributes(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls)
    for name, member in vars(cls).items():
        if isinstance(member, property | functools.cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            hints[name] = get_type_hints(getter)["return"]
    return {name: hint for name, hint in hints.items() if _is_plain(hint) or _is_object(hint)}


def _words(value: Any, hint: Any) -> Iterator[int]:
    """A plain value, as numba lays it out."""
    if isinstance(value, np.ndarray):
        yield from (0, 0, value.size, value.itemsize, value.ctypes.data)
        yield from (*value.shape, *value.strides)
    elif hint is float:
        yield struct.unpack("q", struct.pack("d", value))[0]
    elif hint is complex:
        yield from _words((value.real, value.imag), tuple[float, float])
    elif hint in _SCALARS:
        yield int(value)
    else:
        for item, part in zip(value, _parts(hint), strict=True):
            yield from _words(item, part)


def _value(words: Iterator[int], hint: Any) -> Any:
    """The inverse of `_words`, for numbers and tuples of them."""
    if hint is complex:
        return complex(_value(words, float), _value(words, float))
    if hint is float:
        return struct.unpack("d", struct.pack("q", next(words)))[0]
    if hint in _SCALARS:
        return hint(next(words))
    return getattr(hint, "_make", tuple)([_value(words, part) for part in _parts(hint)])


def _type(value: Any, hint: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("a mirrored array must be contiguous")
        return _array_type(value.dtype, value.ndim)
    if hint in _SCALARS:
        return _SCALARS[hint]
    return _tuple_type(hint, *map(_type, value, _parts(hint)))


# Making numba's types is slow, and each calibration needs a mirror with the same ones.
@functools.cache
def _array_type(dtype: np.dtype[Any], dimensions: int) -> Any:
    return types.Array(numba.from_dtype(dtype), dimensions, "C")


@functools.cache
def _tuple_type(hint: Any, *items: Any) -> Any:
    return types.BaseTuple.from_types(items, hint if hasattr(hint, "_fields") else None)


@functools.cache
def _instance_type(cls: Any, *fields: tuple[str, tuple[int, Any]]) -> Any:
    return getattr(cls, "_numba_class", _Instance)(cls.__name__, dict(fields))


class _Changing(NamedTuple):
    owner: object
    name: str
    hint: Any
    place: slice


class Mirror:
    """Pass it to a compiled function in place of `root`."""

    def __init__(self, root: object) -> None:
        self._root = root
        self._remembered: list[_Changing] = []
        self._renewed: list[_Changing] = []
        # Whether `defer` was called, and then the objects.
        words = [0]
        self._numba_type_ = self._add(root, words)
        self.words = np.array(words, np.int64)
        self.address = self.words[1:].ctypes.data
        # Which of the words are remembered.
        places = (range(it.place.start, it.place.stop) for it in self._remembered)
        self.places = np.array([place for each in places for place in each], np.int64)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Mirror holds addresses, which no copy may share")

    def __deepcopy__(self, copied: dict[int, Any]) -> "Mirror":
        twin = Mirror(copy.deepcopy(self._root, copied))
        twin.load(self.memory())
        twin.store()
        return twin

    def store(self) -> None:
        """Give compiled code what has changed in the objects."""
        for owner, name, hint, place in self._remembered + self._renewed:
            self.words[place] = tuple(_words(getattr(owner, name), hint))

    def memory(self) -> IntArray:
        """A copy of the words that are remembered."""
        return self.words[self.places]

    def load(self, memory: IntArray) -> None:
        """Give the objects what is in a `memory`."""
        words = iter(memory.tolist())
        for owner, name, hint, _ in self._remembered:
            setattr(owner, name, _value(words, hint))

    def _add(self, owner: Any, words: list[int]) -> Any:
        start, fields, cls = len(words), {}, owner.__class__
        remembers, renews = getattr(cls, "remembers", ()), getattr(cls, "renews", ())
        words.append(start)
        for name, hint in _attributes(cls).items():
            value, first = getattr(owner, name), len(words)
            if _is_object(hint):
                fields[name] = first - start, self._add(value, words)
                continue
            fields[name] = first - start, _type(value, hint)
            words += _words(value, hint)
            if name in remembers or name in renews:
                kept = self._remembered if name in remembers else self._renewed
                kept.append(_Changing(owner, name, hint, slice(first, len(words))))
        return _instance_type(cls, *fields.items())
