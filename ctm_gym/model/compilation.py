"""The ways in which functions are compiled, and the arrays that suit them.

Fast-math stays off in the simulator: an episode gives the same bits in a batch of any size.
"""

import gc
import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from ..scenario.series import Floats
from .linking import link_into_callers

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CACHE_LINE, _FLOAT_SIZE = 64, 8  # bytes

HASHED_FOLDERS = ("model", "task")
"""The folders whose compiled functions may be called from compiled code in other files."""


def compiled(function: _Function) -> _Function:
    """Compile with numba, and cache on disk if any place for the cache is writable."""
    return _compiled(function, fastmath=set())


def reordering(function: _Function) -> _Function:
    """Compile linear algebra, whose sums may be added up in any order, so that they vectorise."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: _Function, fastmath: set[str]) -> _Function:
    # Numba notices a change only in the function's own file, but names its cache after the
    # function. With the model's hash in that name, code that calls into the model never goes stale.
    function.__qualname__ += f"_{_model_hash()}"
    options = {
        "error_model": "numpy",
        "nogil": True,
        "no_cfunc_wrapper": True,
        "fastmath": fastmath,
    }
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile a function that makes no array, and that other compiled code may call."""
    return _kernel(function, forceinline=False)


def inlined(function: _Function) -> _Function:
    """Compile a kernel into its callers, so that it vectorises with them."""
    return _kernel(function, forceinline=True)


def aligned(rows: int, batch: int, value: float | Floats = 0.0) -> Floats:
    """An array of `value` that starts on a cache line, so that no vector load straddles two."""
    padded = np.empty(rows * batch + _CACHE_LINE // _FLOAT_SIZE)
    start = (-padded.ctypes.data % _CACHE_LINE) // _FLOAT_SIZE
    array = padded[start : start + rows * batch].reshape(rows, batch)
    array[:] = value
    return array


def _kernel(function: _Function, forceinline: bool) -> _Function:
    """Python calls a compiled copy of a kernel, and compiled code takes it in as a part."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return standalone(*arguments)

    standalone = compiled(function)
    link_into_callers(call, function, forceinline)
    return cast(_Function, call)


class _Compiling(event.Listener):  # type: ignore[misc]
    """Says why the first use is slow, and pauses the garbage collector, which slows it more."""

    def __init__(self) -> None:
        self._has_spoken = False
        self._outermost = None  # the function whose compilation paused the collector

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not dispatcher.py_func.__qualname__.endswith(_model_hash()):
            return
        if not self._has_spoken and multiprocessing.parent_process() is None:
            print(
                "ctm-gym is compiling code for its first use. That can take 20 s.",
                file=sys.stderr,
            )
        self._has_spoken = True
        if gc.isenabled():
            self._outermost = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._outermost:
            self._outermost = None
            gc.enable()


event.register("numba:compile", _Compiling())


@cache
def _model_hash() -> str:
    package = Path(__file__).parents[1]
    paths = sorted(path for name in HASHED_FOLDERS for path in (package / name).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]
