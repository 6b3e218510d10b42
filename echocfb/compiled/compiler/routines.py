"""Compiles routines as far as LLVM's intermediate code.

numba optimises every jitted function and turns it into machine code, together with all that it
calls, and then does so again for each caller. For a kernel built of many small functions, that is
most of the compile time. A routine stays as intermediate code until a kernel takes it in.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import cgutils, compiler, cpu, types
from numba.core.codegen import JITCodeLibrary
from numba.core.imputils import fix_returning_optional, lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate

from echocfb.compiled.compiler.bounds import blame_if_failed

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
def compile_routine(
    function: Callable[..., Any], argument_types: tuple[types.Type, ...], is_inlined: bool
) -> Any:
    flags = compiler.Flags()
    flags.forceinline = is_inlined
    flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.fastmath, flags.error_model = cpu.FastMathOptions(FAST_MATH), "numpy"
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _UnfinishedLibrary(target.codegen(), function.__name__)
    return compiler.compile_extra(typing, target, function, argument_types, None, flags, {}, library=library)


def function_type(key: Any, sign: Callable[..., Any], build: Callable[..., Any]) -> types.Function:
    """Teach numba a function: `sign` maps its argument types to a signature, and `build` emits a call."""

    def generic(template: Any, argument_types: tuple[types.Type, ...], keywords: dict[str, Any]) -> Any:
        return sign(tuple(map(types.unliteral, argument_types)))

    lower_builtin(key, types.VarArg(types.Any))(build)
    return types.Function(type("Typing", (AbstractTemplate,), {"key": staticmethod(key), "generic": generic}))


def routine_type(key: Any, choose: Callable[[Any], Callable[..., Any]], is_inlined: bool) -> types.Function:
    """`choose` gives the function for a call's argument types."""

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = choose(signature.args)
        compiled = compile_routine(function, signature.args, is_inlined)
        context.add_linking_libs([compiled.library])
        status, result = context.call_internal_no_propagate(builder, compiled.fndesc, signature, arguments)
        blame_if_failed(context, builder, status, function)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return fix_returning_optional(context, builder, signature, status, result)

    return function_type(key, lambda kinds: compile_routine(choose(kinds), kinds, is_inlined).signature, call)
