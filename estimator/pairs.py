"""Two complex samples in one vector register, for the loops that LLVM would leave scalar.

It does so with short sums, and with a loop that writes several waves. In Python a pair is an array
[2], so the same source runs either way. Pairs add, subtract and multiply, and take a real
factor on their right. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from llrfdiag.estimator.model import ComplexArray

Pair = ComplexArray


def twice(z: complex) -> Pair:
    """Two equal samples."""
    return np.full(2, z, np.complex128)


def pair(wave: ComplexArray, k: int) -> Pair:
    """The samples k and k + 1 of a contiguous wave."""
    return wave[k : k + 2].copy()


def put(wave: ComplexArray, k: int, samples: Pair) -> None:
    """Set the samples k and k + 1."""
    wave[k : k + 2] = samples


def squares(samples: Pair) -> Pair:
    """I^2 + j Q^2 of each."""
    return np.asarray(samples.real**2 + 1j * samples.imag**2)


def summed(samples: Pair) -> complex:
    """The one plus the other."""
    return complex(samples[0] + samples[1])


class _PairType(types.Type):  # type: ignore[misc]
    """Held as I and Q of the first sample, and then of the second."""


_PAIR, _LANES = _PairType("Pair"), ir.VectorType(ir.DoubleType(), 4)
_WAVE = types.Array(types.complex128, 1, "C")
register_model(_PairType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LANES))


def _lowers(function: Any, signature: Any) -> Callable[[Callable[..., Any]], None]:
    """Compile a call of `function` with this signature as the instructions that are built."""

    def register(build: Callable[..., Any]) -> None:
        template = type("Template", (ConcreteTemplate,), {"key": function, "cases": [signature]})
        infer_global(function, types.Function(template))
        lower_builtin(function, *signature.args)(
            lambda context, builder, _, arguments: build(context, builder, *arguments)
        )

    return register


def _address(context: Any, builder: Any, wave: Any, k: Any) -> Any:
    data = context.make_array(_WAVE)(context, builder, wave).data
    return builder.bitcast(builder.gep(data, [k]), _LANES.as_pointer())


def _lanes(builder: Any, *numbers: Any) -> Any:
    vector = _LANES(None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), 4)(order))


_lowers(squares, _PAIR(_PAIR))(lambda _, builder, one: builder.fmul(one, one))
_lowers(operator.add, _PAIR(_PAIR, _PAIR))(lambda _, builder, *both: builder.fadd(*both))
_lowers(operator.sub, _PAIR(_PAIR, _PAIR))(lambda _, builder, *both: builder.fsub(*both))


@_lowers(twice, _PAIR(types.complex128))
def _twice(context: Any, builder: Any, number: Any) -> Any:
    z = context.make_complex(builder, types.complex128, number)
    return _lanes(builder, *[z.real, z.imag] * 2)


@_lowers(pair, _PAIR(_WAVE, types.intp))
def _pair(context: Any, builder: Any, wave: Any, k: Any) -> Any:
    return builder.load(_address(context, builder, wave, k), align=8)


@_lowers(put, types.none(_WAVE, types.intp, _PAIR))
def _put(context: Any, builder: Any, wave: Any, k: Any, samples: Any) -> Any:
    builder.store(samples, _address(context, builder, wave, k), align=8)
    return context.get_dummy_value()


@_lowers(summed, types.complex128(_PAIR))
def _summed(context: Any, builder: Any, samples: Any) -> Any:
    both = builder.fadd(samples, _shuffled(builder, samples, [2, 3, 0, 1]))
    z = context.make_complex(builder, types.complex128)
    z.real, z.imag = (builder.extract_element(both, ir.IntType(32)(lane)) for lane in (0, 1))
    return z._getvalue()


@_lowers(operator.mul, _PAIR(_PAIR, types.float64))
def _scaled(context: Any, builder: Any, samples: Any, factor: Any) -> Any:
    return builder.fmul(samples, _lanes(builder, *[factor] * 4))


@_lowers(operator.mul, _PAIR(_PAIR, _PAIR))
def _product(context: Any, builder: Any, one: Any, other: Any) -> Any:
    """(I, Q) Re other + (Q, I) (-Im other, Im other)."""
    turning = builder.fmul(_shuffled(builder, other, [1, 1, 3, 3]), _LANES([-1.0, 1.0] * 2))
    crossed = builder.fmul(_shuffled(builder, one, [1, 0, 3, 2]), turning)
    return builder.fadd(builder.fmul(one, _shuffled(builder, other, [0, 0, 2, 2])), crossed)
