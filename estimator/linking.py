"""Has LLVM optimise and emit machine code only for the functions that Python calls.

numba does both for every function, with all that it calls linked in. So a loop that lies four calls
deep would be optimised and emitted five times, and only the last is ever run.

That code also counts references more cheaply than numba's, and aligns its arrays for vectors.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary

# How numba's names begin: of any function, of the wrapper that Python calls, and of a function's
# pointer to its Python objects.
_MANGLED, _WRAPPER, _ENVIRONMENT = "_ZN", "_ZN7cpython", "_ZN08NumbaEnv"
# numba makes millions of objects, and collecting after every 700 takes a tenth of its time.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
# In bytes. In an array that starts on one, no vector of samples lies across two.
CACHE_LINE = 64
# numba counts the references to an array atomically, which takes a tenth of a pulse's time. Each
# call from Python has counts of its own, and none of ours starts a thread, so plain ones will do.
_COUNTING = """
declare void @NRT_MemInfo_call_dtor(ptr)

define void @NRT_incref(ptr %count) noinline nounwind {
  %none = icmp eq ptr %count, null
  br i1 %none, label %done, label %add
add:
  %before = load i64, ptr %count
  %after = add i64 %before, 1
  store i64 %after, ptr %count
  br label %done
done:
  ret void
}

define void @NRT_decref(ptr %count) noinline nounwind {
  %none = icmp eq ptr %count, null
  br i1 %none, label %done, label %subtract
subtract:
  %before = load i64, ptr %count
  %after = sub i64 %before, 1
  store i64 %after, ptr %count
  %last = icmp eq i64 %after, 0
  br i1 %last, label %free, label %done
free:
  tail call void @NRT_MemInfo_call_dtor(ptr %count)
  br label %done
done:
  ret void
}
"""


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """The code of one function. Without a wrapper, it is only kept for its callers to link."""

    _final_module: Any

    @property
    def _called_by_python(self) -> bool:
        return any(each.name.startswith(_WRAPPER) for each in self._final_module.functions)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if not self._called_by_python:
            return
        self._final_module.link_in(binding.parse_assembly(_COUNTING))
        super()._optimize_final_module()
        # Other programs' functions in this process must not get these.
        for name in ("NRT_incref", "NRT_decref"):
            self._final_module.get_function(name).linkage = "internal"
        # Copies of a function round differently. Shared, the one loaded first would serve all.
        for each in self._final_module.functions:
            if each.linkage == binding.Linkage.linkonce_odr and each.name.startswith(_MANGLED):
                each.linkage = "internal"

    def _finalize_final_module(self) -> None:
        if self._shared_module is None and not self._called_by_python:
            self._finalized = True
            whole = self._get_module_for_linking()
            # numba sets these pointers next, so they alone need an address.
            pointers = self._codegen._create_empty_module(self.name)
            names = (each.name for each in whole.global_variables)
            lines = [
                f'@"{it}" = common global i8* null' for it in names if it.startswith(_ENVIRONMENT)
            ]
            self._final_module = binding.parse_assembly("\n".join([str(pointers), *lines]))
        super()._finalize_final_module()


@contextlib.contextmanager
def linking_only(context: Any) -> Iterator[None]:
    """Compile in this way meanwhile. The caller holds numba's lock."""
    thresholds = gc.get_threshold()
    changes: list[tuple[Any, str, Any]] = [
        (context.codegen(), "_library_class", _Library),
        (context, "get_preferred_array_alignment", lambda _: CACHE_LINE),
        # numba makes these for its own steps, such as `np.empty`, and nothing calls them.
        (context, "create_cfunc_wrapper", lambda *_: None),
    ]
    with contextlib.ExitStack() as undoing:
        for owner, name, value in changes:
            undoing.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        undoing.callback(gc.set_threshold, *thresholds)
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        yield
