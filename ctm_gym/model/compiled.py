"""The one way in which functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with numba, and cache on disk if any place for the cache is writable.

    Numba notices a change only in the file of the cached function, so a compiled function must
    call no compiled function from another file. Fast-math stays off: an episode gives the same
    bits in a batch of any size.
    """
    try:
        return cast(_Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        return cast(_Function, numba.njit(error_model="numpy")(function))
