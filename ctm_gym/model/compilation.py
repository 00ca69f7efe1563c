"""The ways in which functions are compiled, and the arrays that suit them.

Fast-math stays off: an episode gives the same bits in a batch of any size.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from ..scenario.series import Floats

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CACHE_LINE = 64  # bytes

HASHED_FOLDERS = ("model", "task")
"""The folders whose compiled functions may be called from compiled code in other files."""


def compiled(function: _Function) -> _Function:
    """Compile with numba, and cache on disk if any place for the cache is writable."""
    return _compile(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that makes no array, and so need not count references."""
    return _compile(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """Compile a kernel into its callers, so that it vectorises with them."""
    return _compile(function, _nrt=False, forceinline=True)


def aligned(rows: int, batch: int, value: float | Floats = 0.0) -> Floats:
    """An array of `value` that starts on a cache line, so that no vector load straddles two."""
    spare = np.empty(rows * batch + _CACHE_LINE // 8)
    array = spare[-spare.ctypes.data % _CACHE_LINE // 8 :][: rows * batch].reshape(rows, batch)
    array[:] = value
    return array


def _compile(function: _Function, **options: bool) -> _Function:
    # Numba notices a change only in the function's own file, but names its cache after the
    # function. With the model's hash in that name, code that calls into the model never goes stale.
    function.__qualname__ += f"_{_model_hash()}"
    # Entry points for callers outside compiled code take much of the time to compile. A private
    # kernel is only called from compiled code, so it gets none.
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    if function.__name__.startswith("_") and "_nrt" in options:
        return cast(_Function, register_jitable(error_model="numpy", **options)(function))
    try:
        return cast(_Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(error_model="numpy", **options)(function))


@cache
def _model_hash() -> str:
    package = Path(__file__).parents[1]
    paths = sorted(path for name in HASHED_FOLDERS for path in (package / name).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]
