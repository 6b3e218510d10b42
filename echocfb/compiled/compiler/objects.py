"""Builds a precompiled function into an object file that needs neither numba nor Python."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, get_type_hints

from llvmlite import binding, ir
from numba.core import config, types
from numba.core.compiler_lock import global_compiler_lock

from echocfb.compiled.compiler import bounds
from echocfb.compiled.compiler.conventions import with_conventions
from echocfb.compiled.compiler.integer_lanes import target_constants
from echocfb.compiled.compiler.routines import compile_routine
from echocfb.compiled.compiler.states import StateType
from echocfb.errors import EchoCfbError

# Symbols that exist only once numba is imported. LLVM's loader crashes on one that it cannot find.
_NUMBAS_SYMBOLS = re.compile(r"_*(numba|NRT|Py|svml)")
# numba's names go on with a count of all that the process has compiled, which no object may depend on.
_SERIAL_NUMBER_ON = re.compile(r"B\d+v\d+.*")


@global_compiler_lock
def build_object(function: Callable[..., None], machine: Any, symbol: str, for_linker: bool = False) -> bytes:
    """Its one symbol takes a pointer to the state. `for_linker` makes it fit to be part of a C program.

    If bounds are checked, it returns the name of the routine that failed, or null.
    """
    bitcode = _linked_bitcode(function)
    if for_linker:
        bitcode = with_conventions(bitcode, machine.triple)
    # Left to the garbage collector, the context could go before its module, and that crashes.
    with binding.create_context() as context, binding.parse_bitcode(bitcode, context) as module:
        module.link_in(binding.parse_assembly(target_constants(machine.triple), context))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != function.__name__:
                value.linkage = "internal"  # So that it can be inlined and dropped.
                value.name = _SERIAL_NUMBER_ON.sub("Ev", value.name)
        entry = module.get_function(function.__name__)
        entry.name, entry.visibility = symbol, "hidden" if for_linker else "default"
        return _emit(module, machine, function.__name__)


def _emit(module: Any, machine: Any, name: str) -> bytes:
    tuning = binding.create_pipeline_tuning_options(speed_level=1 if config.BOUNDSCHECK else 3)
    with _without_svml():
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        needed = [
            value.name for value in (*module.functions, *module.global_variables) if value.is_declaration
        ]
        if foreign := sorted(filter(_NUMBAS_SYMBOLS.match, needed)):
            raise EchoCfbError(f"{name} needs more than the C library: {', '.join(foreign)}")
        return machine.emit_object(module)


@contextmanager
def _without_svml() -> Iterator[None]:
    """Where numba finds Intel's vector library, it has all of LLVM call that for exp, log and the like."""
    if config.USING_SVML:
        binding.set_option("echocfb", "-vector-library=none")
    try:
        yield
    finally:
        if config.USING_SVML:
            binding.set_option("echocfb", "-vector-library=SVML")


@cache
def _linked_bitcode(function: Callable[..., None]) -> bytes:
    """The function and all that it calls, behind C's calling convention. It is the same for every CPU."""
    state_type = StateType(next(iter(get_type_hints(function).values())))
    compiled = compile_routine(function, (state_type,), False)
    context: Any = compiled.target_context
    module = context.create_module(function.__name__)
    result = bounds.TEXT if config.BOUNDSCHECK else ir.VoidType()
    signature = ir.FunctionType(result, [context.get_value_type(state_type)])
    entry = ir.Function(module, signature, function.__name__)
    builder, callee = (
        ir.IRBuilder(entry.append_basic_block()),
        context.declare_function(module, compiled.fndesc),
    )
    status, _ = context.call_conv.call_function(builder, callee, types.none, [state_type], entry.args)
    if config.BOUNDSCHECK:
        bounds.blame_if_failed(context, builder, status, function)
        builder.ret(bounds.take_culprit(builder))
    else:
        builder.ret_void()
    for name in ("NRT_incref", "NRT_decref"):  # A state owns every array, so none needs counting.
        count = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer()]), name)
        ir.IRBuilder(count.append_basic_block()).ret_void()
    linked = binding.parse_assembly(str(module))
    linked.link_in(compiled.library._get_module_for_linking(), preserve=True)
    return linked.as_bitcode()
