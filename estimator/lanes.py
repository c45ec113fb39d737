"""Eight numbers side by side, for the loops that LLVM would leave scalar or vectorise badly.

Lanes hold real numbers, complex numbers or flags. They take + - * /, comparisons, & | ~, `abs`,
`np.sqrt`, `np.floor`, `np.minimum`, `np.maximum`, an index, `.real`, `.imag` and `.conjugate()`.
A plain number stands for eight equal ones, so a sum may start as 0.0:

    size = 0.0
    for k in range(0, wave.size, LANES):
        size += power(take(wave, k))
    return summed(size)

In Python they are arrays [8], so the same source runs either way. In compiled code they are LLVM's
vectors, which it maps to the registers of any processor. Arrays must be contiguous, and of
float64 or complex128.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

LANES = 8
Lanes: TypeAlias = Any


def counting(first: float, step: float) -> Lanes:
    """first, first + step, and so on, as real numbers."""
    return first + step * np.arange(float(LANES))


def take(wave: NDArray[Any], k: int) -> Lanes:
    """The samples from k on. Those outside the wave are 0."""
    at = k + np.arange(LANES)
    return np.where((at >= 0) & (at < wave.size), wave.take(at, mode="clip") if wave.size else 0, 0)


def take_every(wave: NDArray[Any], k: int, step: int) -> Lanes:
    """The samples k, k + step, and so on. Outside the wave, its nearest sample stands in."""
    return wave.take(k + step * np.arange(LANES), mode="clip")


def put(wave: NDArray[Any], k: int, samples: Lanes) -> None:
    """Set the samples from k on, but for those outside the wave."""
    at = k + np.arange(LANES)
    inside = (at >= 0) & (at < wave.size)
    wave[at[inside]] = samples[inside]


def row(table: NDArray[np.float64], j: int) -> Lanes:
    """The j-th eight of a table, which must have them."""
    return table[j * LANES : (j + 1) * LANES].copy()


def set_row(table: NDArray[np.float64], j: int, numbers: Lanes) -> None:
    """The inverse of `row`."""
    table[j * LANES : (j + 1) * LANES] = numbers


def joined(real: Lanes, imag: Lanes) -> Lanes:
    """real + j imag."""
    return real + 1j * imag


def where(flags: Lanes, one: Lanes, other: Lanes) -> Lanes:
    """`one` in the lanes that are flagged, and `other` in the rest."""
    return np.where(flags, one, other)


def delayed(now: Lanes, before: Lanes, by: int) -> Lanes:
    """The last `by` lanes of `before`, and then the first of `now`. `by` must be a constant."""
    return np.concatenate([np.broadcast_to(it, LANES) for it in (before, now)])[LANES - by : -by]


def summed(numbers: Lanes) -> Any:
    """The sum of the lanes."""
    return np.sum(numbers)


def largest(numbers: Lanes) -> float:
    """The largest of the lanes."""
    return float(np.max(numbers))


def any_of(flags: Lanes) -> bool:
    """Whether a lane is flagged. The code is laid out for that to be rare."""
    return bool(np.any(flags))


def first_of(flags: Lanes) -> int:
    """The first lane that is flagged, of which there must be one."""
    return int(np.argmax(flags))


def prefetch(address: int) -> None:
    """Have the processor bring the memory there into its cache meanwhile. Any address is safe."""


class _LanesType(types.Type):  # type: ignore[misc]
    """Held as one vector, or as one for the real parts and one for the imaginary."""

    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(f"Lanes_{number}")

    def unify(self, context: Any, other: Any) -> Any:
        if types.boolean in (self.number, getattr(other, "number", other)):
            return self if self.number == other else None
        return _widest(self, other) if isinstance(other, _LanesType | types.Number) else None


_REAL, _COMPLEX, _FLAGS = map(_LanesType, (types.float64, types.complex128, types.boolean))
_ELEMENTS = types.float64, types.complex128
_INDEX, _WORD = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PARTS = ir.LiteralStructType([_VECTOR, _VECTOR])
_HELD = {_REAL: _VECTOR, _COMPLEX: _PARTS, _FLAGS: ir.VectorType(ir.IntType(1), LANES)}
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _HELD[kind]))
_ZERO = _VECTOR([0.0] * LANES)


def _widest(*kinds: Any) -> Any:
    """The lanes that can hold all of these lanes, numbers or arrays' elements."""
    numbers = (getattr(it, "number", getattr(it, "dtype", it)) for it in kinds)
    return _COMPLEX if types.complex128 in numbers else _REAL


def _shuffled(builder: Any, one: Any, other: Any, order: Any) -> Any:
    return builder.shuffle_vector(one, other, ir.VectorType(_INDEX, len(order))(list(order)))


def _spread(builder: Any, number: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _INDEX(0))
    return _shuffled(builder, first, first, [0] * count)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The vector of lanes or of a number, and that of the imaginary parts if there are any."""
    if _widest(kind) == _COMPLEX:
        parts = [builder.extract_value(value, part) for part in (0, 1)]
    else:
        plain = isinstance(kind, types.Number)
        parts = [context.cast(builder, value, kind, types.float64) if plain else value]
    return parts if isinstance(kind, _LanesType) else [_spread(builder, it) for it in parts]


def _whole(context: Any, builder: Any, kind: Any, parts: list[Any]) -> Any:
    """The inverse of `_parts`, for a result."""
    if _widest(kind) == _COMPLEX:
        return cgutils.make_anonymous_struct(builder, _both(parts), context.get_value_type(kind))
    return parts[0] if parts else context.get_dummy_value()


def _both(parts: list[Any]) -> list[Any]:
    return [*parts, _ZERO][:2]


def _builds(function: Any, result: Any, *given: Any) -> Callable[[Callable[..., Any]], None]:
    """Compile a call of `function` as the instructions that are built.

    An argument that is `given` as `Lanes` arrives as its `_parts`, an array as a `_Wave`, and an
    integer as itself. `result` is a type, or makes one from those of the arguments.
    """
    ours = getattr(function, "__module__", None) == __name__

    def generic(self: Any, kinds: Any, keywords: Any) -> Any:
        if len(kinds) != len(given) or not (ours or any(it in _HELD for it in kinds)):
            return None
        taken = []
        for wanted, kind in zip(given, kinds, strict=True):
            if wanted is np.ndarray and not (kind.layout == "C" and kind.dtype in _ELEMENTS):
                return None
            plain = kind if wanted is types.Literal else types.unliteral(kind)
            taken.append(types.intp if wanted is int else plain)
        return (result if isinstance(result, types.Type) else result(*taken))(*taken)

    def register(build: Callable[..., Any]) -> None:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            makers = {
                Lanes: _parts,
                np.ndarray: _Wave,
                types.Literal: lambda *it: it[2].literal_value,
            }
            arguments = (
                makers[wanted](context, builder, kind, value) if wanted in makers else value
                for wanted, kind, value in zip(given, signature.args, values, strict=True)
            )
            return _whole(context, builder, signature.return_type, build(builder, *arguments) or [])

        members = {"key": function, "generic": generic, "prefer_literal": True}
        infer_global(function, types.Function(type("Template", (AbstractTemplate,), members)))
        for place in range(1 if ours else len(given)):
            kinds = [types.Any if ours else types.Number] * place + [types.Any] * len(given)
            kinds[place] = types.Any if ours else _LanesType
            lower_builtin(function, *kinds[: len(given)])(lower)

    return register


@lower_cast(types.Number, _LanesType)  # type: ignore[untyped-decorator]
@lower_cast(_LanesType, _LanesType)  # type: ignore[untyped-decorator]
def _widened(context: Any, builder: Any, kind: Any, wanted: Any, value: Any) -> Any:
    return _whole(context, builder, wanted, _parts(context, builder, kind, value))


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _LanesType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        if name == "conjugate":
            members = {"key": "Lanes.conjugate", "generic": lambda *_: kind().replace(recvr=kind)}
            return types.BoundFunction(type("Template", (AbstractTemplate,), members), kind)
        return _REAL if name in ("real", "imag") else None


@lower_getattr_generic(_LanesType)  # type: ignore[untyped-decorator]
def _part(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return _both(_parts(context, builder, kind, value))[name == "imag"]


@lower_builtin("Lanes.conjugate", _COMPLEX)  # type: ignore[untyped-decorator]
def _conjugate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.insert_value(values[0], builder.fneg(builder.extract_value(values[0], 1)), 1)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [it.type for it in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _sum(builder: Any, one: Any, other: Any) -> Any:
    return [*map(builder.fadd, one, other), *one[len(other) :], *other[len(one) :]]


def _difference(builder: Any, one: Any, other: Any) -> Any:
    return _sum(builder, one, list(map(builder.fneg, other)))


def _product(builder: Any, one: Any, other: Any) -> Any:
    if len(one) + len(other) < 4:
        return [builder.fmul(a, b) for a in one for b in other]
    rr, ri, ir_, ii = (builder.fmul(a, b) for a in one for b in other)
    return [builder.fsub(rr, ii), builder.fadd(ri, ir_)]


def _quotient(builder: Any, one: Any, other: Any) -> Any:
    (divisor,) = other
    if len(one) == 1:
        return [builder.fdiv(one[0], divisor)]
    return _product(builder, one, [builder.fdiv(_VECTOR([1.0] * LANES), divisor)])


def _comparison(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, one, other: [compare(builder, sign, *one, *other)]


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda b, one, other: [b.select(b.fcmp_ordered(sign, *other, *one), *other, *one)]


def _function(name: str) -> Callable[..., Any]:
    return lambda builder, one: [_call(builder, f"llvm.{name}.v{LANES}f64", _VECTOR, *one)]


for _name, _build in {"add": _sum, "sub": _difference, "mul": _product}.items():
    for _form in (_name, f"i{_name}"):
        _builds(getattr(operator, _form), _widest, Lanes, Lanes)(_build)
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}.items():
    _builds(getattr(operator, _name), _FLAGS, Lanes, Lanes)(_comparison(_sign))
_builds(operator.truediv, _widest, Lanes, Lanes)(_quotient)
_builds(operator.neg, _widest, Lanes)(lambda builder, one: list(map(builder.fneg, one)))
_builds(operator.and_, _FLAGS, Lanes, Lanes)(lambda b, one, other: [b.and_(*one, *other)])
_builds(operator.or_, _FLAGS, Lanes, Lanes)(lambda b, one, other: [b.or_(*one, *other)])
_builds(operator.invert, _FLAGS, Lanes)(lambda builder, one: [builder.not_(*one)])
_builds(abs, _REAL, Lanes)(_function("fabs"))
_builds(np.sqrt, _REAL, Lanes)(_function("sqrt"))
_builds(np.floor, _REAL, Lanes)(_function("floor"))
_builds(np.minimum, _REAL, Lanes, Lanes)(_extreme("<"))
_builds(np.maximum, _REAL, Lanes, Lanes)(_extreme(">"))
_builds(joined, _COMPLEX, Lanes, Lanes)(lambda _, real, imag: real + imag)


@_builds(operator.getitem, lambda kind, _: kind.number, Lanes, int)
def _lane(builder: Any, parts: Any, lane: Any) -> Any:
    return [builder.extract_element(part, lane) for part in parts]


@_builds(counting, _REAL, Lanes, Lanes)
def _counting(builder: Any, first: Any, step: Any) -> Any:
    return _sum(builder, first, _product(builder, step, [_VECTOR(list(map(float, range(LANES))))]))


@_builds(where, _widest, Lanes, Lanes, Lanes)
def _where(builder: Any, flags: Any, one: Any, other: Any) -> Any:
    return [builder.select(*flags, *it) for it in zip(_both(one), _both(other), strict=True)]


@_builds(delayed, _widest, Lanes, Lanes, types.Literal)
def _delayed(builder: Any, now: Any, before: Any, by: int) -> Any:
    order = range(LANES - by, 2 * LANES - by)
    return [_shuffled(builder, *it, order) for it in zip(_both(before), _both(now), strict=True)]


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def build(builder: Any, parts: Any) -> Any:
        while half := parts[0].type.count // 2:
            halves = range(half), range(half, 2 * half)
            parts = combine(
                builder, *([_shuffled(builder, p, p, it) for p in parts] for it in halves)
            )
        return [builder.extract_element(part, _INDEX(0)) for part in parts]

    return build


_builds(summed, lambda kind: _widest(kind).number, Lanes)(_reduction(_sum))
_builds(largest, types.float64, Lanes)(_reduction(_extreme(">")))


@_builds(any_of, types.boolean, Lanes)
def _any_of(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(*flags, ir.IntType(LANES))
    found = builder.icmp_unsigned("!=", bits, bits.type(0))
    return [_call(builder, "llvm.expect.i1", found.type, found, found.type(0))]


@_builds(first_of, types.intp, Lanes)
def _first_of(builder: Any, flags: Any) -> Any:
    bits = builder.zext(builder.bitcast(*flags, ir.IntType(LANES)), _WORD)
    return [builder.cttz(bits, cgutils.false_bit)]


class _Wave:
    """Builds the accesses to an array. In memory, I and Q of its samples take turns."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._builder, self._data, self.size = builder, array.data, array.nitems
        self.width = 2 if kind.dtype == types.complex128 else 1

    def at(self, k: Any, numbers: int = LANES) -> Any:
        """A pointer to so many real numbers, from sample k on."""
        kind = ir.VectorType(ir.DoubleType(), numbers)
        return self._builder.bitcast(self._builder.gep(self._data, [k]), kind.as_pointer())

    def vectors(self, k: Any) -> list[Any]:
        """The sample at which each vector begins, of those that hold the lanes from k on."""
        return [self._builder.add(k, _WORD(it)) for it in range(0, LANES, LANES // self.width)]

    def masked(self, k: Any) -> tuple[Any, Any, Any]:
        """LLVM's address, alignment and mask for as much of the vector at k as the array has."""
        builder = self._builder
        offsets = ir.VectorType(_WORD, LANES)([it // self.width for it in range(LANES)])
        places = builder.add(_spread(builder, k), offsets)
        return (
            self.at(k),
            _INDEX(8),
            builder.icmp_unsigned("<", places, _spread(builder, self.size)),
        )

    def branches(self, first: Any, reach: Any) -> Iterator[bool]:
        """Build one for when it has the samples from `first` to `first` + `reach`, and another."""
        builder, start = self._builder, self._builder.block
        room = _call(builder, "llvm.smax.i64", _WORD, builder.sub(self.size, reach), _WORD(0))
        with builder.if_else(builder.icmp_unsigned("<", first, room)) as both:
            for branch, inside in zip(both, (True, False), strict=True):
                with branch:
                    yield inside
        start.terminator.set_weights([99, 1])

    def read(self, first: Any, reach: Any, load: Callable[[bool], list[Any]]) -> list[Any]:
        """The parts of the vectors that `load` gives in each of the `branches`."""
        builder = self._builder
        found = [(load(inside), builder.block) for inside in self.branches(first, reach)]
        vectors = [builder.phi(_VECTOR) for _ in range(self.width)]
        for loaded, block in found:
            for vector, each in zip(vectors, loaded, strict=True):
                vector.add_incoming(each, block)
        if self.width == 1:
            return vectors
        low, high = vectors
        return [_shuffled(builder, low, high, range(part, 2 * LANES, 2)) for part in (0, 1)]


@_builds(take, _widest, np.ndarray, int)
def _take(builder: Any, wave: _Wave, k: Any) -> Any:
    def load(inside: bool) -> list[Any]:
        if inside:
            return [builder.load(wave.at(it), align=8) for it in wave.vectors(k)]
        name = f"llvm.masked.load.v{LANES}f64.p0"
        return [_call(builder, name, _VECTOR, *wave.masked(it), _ZERO) for it in wave.vectors(k)]

    return wave.read(k, _WORD(LANES - 1), load)


@_builds(take_every, _widest, np.ndarray, int, int)
def _take_every(builder: Any, wave: _Wave, k: Any, step: Any) -> Any:
    def load(inside: bool) -> list[Any]:
        places = [builder.add(k, builder.mul(step, _WORD(lane))) for lane in range(LANES)]
        if not inside:
            for name, bound in (("smin", builder.sub(wave.size, _WORD(1))), ("smax", _WORD(0))):
                places = [_call(builder, f"llvm.{name}.i64", _WORD, it, bound) for it in places]
        pieces = [builder.load(wave.at(place, wave.width), align=8) for place in places]
        while (count := pieces[0].type.count) < LANES:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [_shuffled(builder, *pair, range(2 * count)) for pair in pairs]
        return pieces

    return wave.read(k, builder.mul(step, _WORD(LANES - 1)), load)


@_builds(put, types.none, np.ndarray, int, Lanes)
def _put(builder: Any, wave: _Wave, k: Any, parts: Any) -> None:
    if wave.width == 2:
        order = [lane + part for lane in range(LANES) for part in (0, LANES)]
        real, imag = _both(parts)
        parts = [_shuffled(builder, real, imag, it) for it in (order[:LANES], order[LANES:])]
    for inside in wave.branches(k, _WORD(LANES - 1)):
        for vector, place in zip(parts, wave.vectors(k), strict=True):
            if inside:
                builder.store(vector, wave.at(place), align=8)
            else:
                name = f"llvm.masked.store.v{LANES}f64.p0"
                _call(builder, name, ir.VoidType(), vector, *wave.masked(place))


@_builds(row, _REAL, np.ndarray, int)
def _row(builder: Any, table: _Wave, j: Any) -> Any:
    return [builder.load(table.at(builder.mul(j, _WORD(LANES))), align=8)]


@_builds(set_row, types.none, np.ndarray, int, Lanes)
def _set_row(builder: Any, table: _Wave, j: Any, parts: Any) -> None:
    builder.store(*parts, table.at(builder.mul(j, _WORD(LANES))), align=8)


@_builds(prefetch, types.none, int)
def _prefetch(builder: Any, address: Any) -> None:
    to_read, second_level, data = map(_INDEX, (0, 2, 1))
    pointer = builder.inttoptr(address, _WORD.as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, to_read, second_level, data)
