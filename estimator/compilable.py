"""Python that numba can compile too, so that one compiled call runs every stage of a pulse.

A `compilable` function or method is plain Python when Python calls it, and is compiled into its
caller when compiled code does. What few pulses need is marked `interpreted`, and is never compiled:
a pulse that reaches it is analysed anew by the interpreter.

A loop over samples is `compiled` (see jit.py and lanes.py), and is machine code for both. A
deferred pulse leaves no trace. A stage's class is `mirrored`. tests/estimator/test_compiled.py
checks that both ways agree. Compilable code keeps to these rules:

- Give every field of a named tuple, in place of defaults or `_replace`. Spread one as `*span[:]`.
- Use no `:=`, no generator, no dictionary and no array that is a module's constant.
- A reason is a module's constant. One with details comes from an `interpreted` method.
- Use `root_sum_square`, `wrapped` and `log` of phasor.py, in place of those of math and cmath.
- Import what the code uses at the top of its file, where sources.py finds it.
- A new function that Python calls for a pulse needs a case in `warm_up`, or the IOC would load it
  in its event loop.
- `np.median`, sorting and a second memory order of an argument each take a second to compile.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_constant
from numba.extending import (
    intrinsic,
    models,
    overload,
    overload_method,
    register_jitable,
    register_model,
    typeof_impl,
)

from llrfdiag.estimator.mirror import defer, type_class
from llrfdiag.estimator.reasons import FIXED_REASONS, Code, Reason

_Marked = TypeVar("_Marked", bound=Callable[..., Any])
# A stand-in for a reason. No pulse that has it keeps its result.
DEFERRED = Code("deferred", "it is left to the interpreter")()
# Without fast-math, so that both ways round alike.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compilable(function: _Marked) -> _Marked:
    """Mark a function, or a method of a `mirrored` class."""
    register_jitable(**_OPTIONS)(function)
    return _implemented(function, function)


def interpreted(stand_in: object) -> Callable[[_Marked], _Marked]:
    """Mark a method of a `mirrored` class, for which compiled code defers the pulse.

    It then goes on with `stand_in` as the result, which must be safe for what follows. That is a
    constant, or a `compilable` function of the method's other arguments.
    """

    def constant(self: Any, *arguments: Any) -> object:
        defer(self)
        return stand_in

    def derived(self: Any, *arguments: Any) -> object:
        defer(self)
        return stand_in(*arguments)  # type: ignore[operator]

    return lambda method: _implemented(method, derived if callable(stand_in) else constant)


def _implemented(marked: _Marked, implementation: Callable[..., Any]) -> _Marked:
    marked.implementation = implementation  # type: ignore[attr-defined]
    return marked


def mirrored(cls: _Marked) -> _Marked:
    """Let compiled code call the marked methods of a class, on a `Mirror` of an instance."""
    for name, method in vars(cls).copy().items():
        if body := getattr(method, "implementation", None):
            chosen = functools.wraps(body)(lambda *_, body=body, **__: body)
            overload_method(type_class(cls), name, jit_options=_OPTIONS)(chosen)
    return cls


class _ReasonType(types.Type):  # type: ignore[misc]
    """Compiled code holds a reason as its key in `FIXED_REASONS`."""


_REASON = _ReasonType("Reason")
register_model(_ReasonType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, ir.IntType(64)))
typeof_impl.register(Reason)(lambda *_: _REASON)


@lower_constant(_ReasonType)  # type: ignore[untyped-decorator]
def _constant(context: Any, builder: Any, kind: Any, reason: Reason) -> Any:
    if FIXED_REASONS.get(reason.key) != reason:
        raise TypeError(f"compiled code cannot hold a reason with details: {reason}")
    return ir.IntType(64)(reason.key)


@intrinsic  # type: ignore[untyped-decorator]
def key_of(typing: Any, reason: Any) -> Any:
    """`Reason.key`, for compiled code."""
    return types.int64(_REASON), lambda context, builder, signature, arguments: arguments[0]


overload(bool)(lambda x: (lambda x: key_of(x) != 0) if x == _REASON else None)
overload(operator.not_)(lambda x: (lambda x: key_of(x) == 0) if x == _REASON else None)
