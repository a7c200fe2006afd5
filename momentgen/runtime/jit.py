"""Compilation with numba, behind a disk cache that cannot take a fit down."""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .ahead import Task, helpers, key
from .errors import CCRMError, SpecificationError
from .machine_code import cache_for, compile_cached

# Rows in a block: a multiple of the widest unrolled vector loop, but no power of two, which
# would put all rows of a work array on the same cache sets.
BLOCK = 288

# These two flags vectorise sums and, unlike fastmath=True, keep NaN and infinity.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_LEAN: dict[str, Any] = {"no_cfunc_wrapper": True}
_POINTER = types.CPointer(types.float64)
_lock = threading.RLock()
_QUIET_SECONDS = 20
_FLOATS_IN_A_LINE = 8  # of the cache

_intrinsic: Callable[[Callable], Any] = intrinsic
# A callee left out of line is optimised once when fresh and twice in the cache, so the first
# process would add up in another order than later ones. Only compiled code may call these.
_INNER: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
inner: Any = numba.njit(**_INNER, **_LEAN, **_OPTIONS)


def notice(message: str) -> None:
    print(f"ccrm: {message}", file=sys.stderr, flush=True)


def _compile(function: Callable, signature: Any, what: str, entry: bool) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise CCRMError("ccrm's kernels run only as machine code. Unset NUMBA_DISABLE_JIT.")
    with _lock, numba.core.event.install_listener("numba:run_pass", _Announcer(what, function)):
        helpers.wait(function)
        options = _OPTIONS if entry else {"nogil": True, **_LEAN, **_OPTIONS}
        if (built := compile_cached(function, signature, options, entry)) is not None:
            return built
        if entry:
            return numba.cfunc(types.void(*signature), **options)(function)
        return numba.njit([signature], **options)(function)


class _Announcer(numba.core.event.Listener):
    """Explains the wait, once in a while. A load from the cache fires no event."""

    announced: set[str] = set()  # noqa: RUF012
    quiet_until = 0.0

    def __init__(self, what: str, function: Callable) -> None:
        self.what, self.function = what, function

    def on_start(self, event: Any) -> None:
        if self.what not in self.announced:
            self.announced.add(self.what)
            if time.monotonic() >= self.quiet_until:
                _Announcer.quiet_until = time.monotonic() + _QUIET_SECONDS
                notice(f"compiling {self.what} and what else is needed (first use only)")
            if cache_for(self.function, None) is not None:
                helpers.start()

    def on_end(self, event: Any) -> None:
        pass


def compiled(what: str) -> Callable[[Callable], Callable]:
    """Decorator: compile for the types of the first call, without the GIL. Use one signature."""

    def decorate(function: Callable) -> Callable:
        dispatcher: Any = None

        @wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal dispatcher
            if dispatcher is None:
                dispatcher = _compile(function, tuple(map(numba.typeof, arguments)), what, False)
            return dispatcher(*arguments)

        return call

    return decorate


def _compile_for(function: Any, arguments: tuple) -> None:
    _compile(function.__wrapped__, tuple(map(numba.typeof, arguments)), "", False)


def task_for(function: Callable, *arguments: Any) -> Task:
    """Compiling a `compiled` function for arguments of these types."""
    return Task([key(function)], partial(_compile_for, function, arguments))


def entry_point(function: Callable, what: str) -> Any:
    """Compile a function of float pointers. Keep the result alive while using its `address`."""
    try:
        return _compile(function, (_POINTER,) * function.__code__.co_argcount, what, True)
    except numba.TypingError as error:
        raise SpecificationError(
            f"A function in {what} cannot be compiled. Write it with arithmetic and elementary "
            "functions, such as exp, log, sqrt and erf."
        ) from error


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
def prefetch(typing_context: Any, matrix: Any, row: Any) -> Any:
    """Start to load a row of a contiguous matrix of floats, which a loop will soon need."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        width = builder.extract_value(array.shape, 1)
        start = builder.mul(context.cast(builder, arguments[1], row, types.intp), width)
        flags = [ir.IntType(32)(value) for value in (0, 3, 1)]  # to read, keep, and as data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
        load = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        end = builder.add(width, width.type(_FLOATS_IN_A_LINE - 1))
        lines = cgutils.for_range_slice(builder, width.type(0), end, width.type(_FLOATS_IN_A_LINE))
        with lines as (column, _):
            address = builder.gep(array.data, [builder.add(start, column)])
            builder.call(load, [builder.bitcast(address, cgutils.voidptr_t), *flags])
        return context.get_dummy_value()

    return types.void(matrix, row), generate


@_intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    """The floats at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_POINTER))

    return _POINTER(address), generate


def _zeros(dtype: Any) -> Any:
    """`numpy.zeros` for compiled code, on a cache line so that no vector load straddles two.

    numba's own compiles several functions for each kind of array, which a first run waits for.
    """

    @_intrinsic
    def zeros(typing_context: Any, shape: Any) -> Any:
        several = isinstance(shape, types.BaseTuple)
        kinds = list(shape) if several else [shape]
        kind = types.Array(dtype, len(kinds), "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = cgutils.unpack_tuple(builder, arguments[0]) if several else arguments
            sizes = [
                context.cast(builder, *pair, types.intp) for pair in zip(given, kinds, strict=True)
            ]
            steps = [context.get_constant(types.intp, dtype.bitwidth // 8)]
            for size in reversed(sizes):
                steps.insert(0, builder.mul(steps[0], size))
            memory = context.nrt.meminfo_alloc_aligned(builder, steps[0], 64)
            array, data = (
                context.make_array(kind)(context, builder),
                context.nrt.meminfo_data(builder, memory),
            )
            cgutils.memset(builder, data, steps[0], 0)
            context.populate_array(
                array,
                data=builder.bitcast(data, array.data.type),
                shape=sizes,
                strides=steps[1:],
                itemsize=steps[-1],
                meminfo=memory,
            )
            return array._getvalue()

        return kind(shape), generate

    return zeros


zeros, integers = _zeros(types.float64), _zeros(types.int64)
