"""SciPy's BLAS and LAPACK routines, as compiled code calls them.

They are bound by name and not by address, which lets numba cache the code that calls them.
"""

from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address


def _bind(library: str, name: str, arguments: int) -> Any:
    symbol = f"ctm_gym_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


dpotrf = _bind("lapack", "dpotrf", 5)
dtrsm = _bind("blas", "dtrsm", 11)
dsyrk = _bind("blas", "dsyrk", 10)
