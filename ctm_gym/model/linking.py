"""Let compiled code call a function that is not turned into machine code on its own.

Numba optimises every function and makes machine code of it, and then does both again inside each
caller. In the simulator's deep calls, that repeats most of the work six times. Here a called
function only gets as far as LLVM's intermediate code, which its outermost caller finishes once.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable


class _UnfinishedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """If Numba renames these methods, compiling becomes slow again, but stays right."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def link_into_callers(
    name: Callable[..., Any], function: Callable[..., Any], forceinline: bool
) -> None:
    """Make calls of `name` in compiled code run `function`, without counting references."""

    @cache
    def intermediate(*arguments: Any) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", forceinline
        library = _UnfinishedLibrary(context.codegen(), function.__name__)
        return compiler.compile_extra(
            cpu_target.typing_context, context, function, arguments, None, flags, {}, library
        )

    def signature(*arguments: Any) -> Any:
        return intermediate(*map(types.unliteral, arguments)).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = intermediate(*signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    vars(signature)["__signature__"] = inspect.signature(function)
    type_callable(name)(lambda _: signature)
    lower_builtin(name, types.VarArg(types.Any))(call)
