"""Compilation with numba, behind a disk cache that cannot take a fit down."""

import sys
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, register_jitable

from .errors import CCRMError
from .machine_code import cache_for

# Rows in a block: a multiple of the widest unrolled vector loop, but no power of two, which
# would put all rows of a work array on the same cache sets.
BLOCK = 288

# These two flags vectorise sums and, unlike fastmath=True, keep NaN and infinity.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_POINTER = types.CPointer(types.float64)
_lock = threading.RLock()

_intrinsic: Callable[[Callable], Any] = intrinsic
# A callee left out of line is optimised once when fresh and twice in the cache, so the first
# process would add up in another order than later ones.
inner = register_jitable(forceinline=True, **_OPTIONS)


@inner
def aligned_rows(count: int) -> np.ndarray:
    """Zeroed work rows that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(count * BLOCK + 8)
    skip = (-np.int64(memory.ctypes.data) // 8) % 8
    return memory[skip : skip + count * BLOCK].reshape(count, BLOCK)


def notice(message: str) -> None:
    print(f"ccrm: {message}", file=sys.stderr, flush=True)


def _compile(function: Callable, signature: Any, what: str, entry: bool) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise CCRMError("ccrm's kernels run only as machine code. Unset NUMBA_DISABLE_JIT.")
    with _lock, numba.core.event.install_listener("numba:run_pass", _Announcer(what)):
        built: Any = (
            CFunc(function, (signature, types.void), {}, dict(_OPTIONS))
            if entry
            else numba.njit(nogil=True, **_OPTIONS)(function)
        )
        built._cache = cache_for(function, {**_OPTIONS, "fastmath": sorted(_OPTIONS["fastmath"])})
        if entry:
            built.compile()
        else:
            built.compile(signature)
            built.disable_compile()
        return built


class _Announcer(numba.core.event.Listener):
    """Says once what is being compiled. A load from the cache fires no event."""

    announced: set[str] = set()  # noqa: RUF012

    def __init__(self, what: str) -> None:
        self.what = what

    def on_start(self, event: Any) -> None:
        if self.what not in self.announced:
            self.announced.add(self.what)
            notice(f"compiling {self.what} (first use only)")

    def on_end(self, event: Any) -> None:
        pass


def compiled(what: str) -> Callable[[Callable], Callable]:
    """Decorator: compile for the types of the first call, without the GIL. Use one signature."""

    def decorate(function: Callable) -> Callable:
        dispatcher: Any = None

        def call(*arguments: Any) -> Any:
            nonlocal dispatcher
            if dispatcher is None:
                dispatcher = _compile(function, tuple(map(numba.typeof, arguments)), what, False)
            return dispatcher(*arguments)

        call.__wrapped__ = function  # type: ignore[attr-defined]
        return call

    return decorate


def entry_point(function: Callable, what: str) -> Any:
    """Compile a function of float pointers. Keep the result alive while using its `address`."""
    return _compile(function, (_POINTER,) * function.__code__.co_argcount, what, True)


@_intrinsic
def call(typing_context: Any, address: Any, arrays: Any) -> Any:
    """Call an entry point on a tuple of arrays.

    Passing kernels as plain addresses lets one cached solver serve every moment system.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(arguments[1], i)).data
            for i, kind in enumerate(arrays)
        ]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(address, arrays), generate


@_intrinsic
def fetch_add(typing_context: Any, counter: Any, index: Any, amount: Any) -> Any:
    """Atomically add to an entry of an int64 array, and return its earlier value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.int64(counter, types.int64, types.int64), generate


@_intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    """The floats at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_POINTER))

    return _POINTER(address), generate
