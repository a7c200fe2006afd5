"""numba's disk cache, made to notice stale and damaged code.

numba's own looks only at the date of a function's file, and loads whatever it finds. Here each
file opens with a checksum of its content and of all the code and constants that went into it.

That takes private parts of numba, and only this file uses them. If they change, there is no cache.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np

from .files import write_atomically

_NUMBA_HAS_CHANGED = (ImportError, AttributeError, TypeError, ValueError)


def _ingredients(value: Any, seen: set[int]) -> Iterator[object]:
    """As they are in memory, since the files may have changed since they were imported."""
    value = getattr(
        value, "_defn", getattr(value, "py_func", value)
    )  # an intrinsic's or a callee's
    if isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        yield value.__globals__.get("SOURCE_DIGEST")
        yield from _ingredients(value.__defaults__, seen)
        codes = [value.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
            yield code.co_code, code.co_names
            yield from _ingredients(code.co_consts, seen)
            for name in code.co_names:
                yield from _ingredients(value.__globals__.get(name), seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, int | float | str | np.ndarray):
        yield value.tobytes() if isinstance(value, np.ndarray) else value


class _SealedFiles:
    """In place of numba's index and data files: one file for each signature and processor."""

    def __init__(self, stem: Path, recipe: bytes) -> None:
        self.stem, self.recipe = stem, recipe

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        tag = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:12]
        return self.stem.with_name(f"{self.stem.name}.{tag}.nbc")

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self.recipe + content).digest()

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            data = self._path(key).read_bytes()
            if data[:32] == self._seal(data[32:]):
                return pickle.loads(data[32:])
        return None

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps(data)
        with suppress(OSError):
            write_atomically(self._path(key), self._seal(content) + content)


def cache_for(function: Callable, options: object) -> Any:
    """A cache for the function's machine code; None if there can be none."""
    recipe = repr([numba.__version__, np.__version__, options, *_ingredients(function, set())])
    try:
        from numba.core.caching import FunctionCache

        cache: Any = FunctionCache(function)
        stem = Path(cache.cache_path, cache._impl.filename_base)
    except (RuntimeError, *_NUMBA_HAS_CHANGED):  # the first: no folder is writable
        return None
    if not hasattr(cache, "_cache_file"):
        return None
    cache._cache_file = _SealedFiles(stem, hashlib.sha256(recipe.encode()).digest())
    return cache


def compile_cached(function: Callable, signature: tuple, options: dict, entry: bool) -> Any:
    """The compiled function, through the cache; None if there is none, or it cannot be used.

    An `entry` is a C function with an address, and any other a dispatcher.
    """
    cache = cache_for(function, options | {"fastmath": sorted(options["fastmath"])})
    if cache is None:
        return None
    try:
        if entry:
            from numba.core.ccallback import CFunc

            built: Any = CFunc(function, (signature, numba.types.void), {}, dict(options))
            built._cache = cache
            built.compile()
        else:
            built = numba.njit(**options)(function)
            built._cache = cache
            built.compile(signature)
            built.disable_compile()
    except _NUMBA_HAS_CHANGED:
        return None
    return built
