"""Functions that only kernels call.

numba optimises every jitted function and turns it into machine code, together with all that it
calls, and then does so again for each caller. For a kernel built of many small functions, that is
most of the compile time. A routine stays as LLVM's intermediate code until a kernel takes it in.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba.core import compiler, cpu, types
from numba.core.codegen import JITCodeLibrary
from numba.core.imputils import lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global

Function = TypeVar("Function", bound=Callable[..., Any])

# Not fastmath=True: that would turn every test for NaN or infinity into a constant.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


class _UnfinishedLibrary(JITCodeLibrary):
    """These are numba's private steps. Should it rename them, compiling is merely slower."""

    _finalized: bool

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _compile(function: Callable[..., Any], argument_types: tuple[types.Type, ...]) -> Any:
    flags = compiler.Flags()
    flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.fastmath, flags.error_model = cpu.FastMathOptions(FAST_MATH), "numpy"
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _UnfinishedLibrary(target.codegen(), function.__name__)
    return compiler.compile_extra(typing, target, function, argument_types, None, flags, {}, library=library)


def routine(function: Function) -> Function:
    """Let kernels call a function, with positional arguments. From Python it runs uncompiled."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, argument_types: tuple[types.Type, ...], keywords: dict[str, Any]) -> Any:
            return _compile(function, tuple(map(types.unliteral, argument_types))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compiled = _compile(function, signature.args)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, arguments)

    return function
