"""Builds a precompiled function into an object file that needs neither numba nor Python."""

from collections.abc import Callable
from functools import cache
from typing import Any, get_type_hints

from llvmlite import binding, ir
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock

from echocfb.compiled.compiler.routines import compile_routine
from echocfb.compiled.compiler.states import StateType
from echocfb.compiled.targets import target_machine


def build_object(function: Callable[..., None], cpu: str) -> bytes:
    """Its one symbol has the function's name, and takes a pointer to the state."""
    machine = target_machine(cpu)
    module = binding.parse_bitcode(_linked_bitcode(function), binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != function.__name__:
            value.linkage = "internal"  # So that it can be inlined and dropped.
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@cache
@global_compiler_lock
def _linked_bitcode(function: Callable[..., None]) -> bytes:
    """The function and all that it calls, behind C's calling convention. It is the same for every CPU."""
    state_type = StateType(next(iter(get_type_hints(function).values())))
    compiled = compile_routine(function, (state_type,), False)
    context: Any = compiled.target_context
    module = context.create_module(function.__name__)
    signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(state_type)])
    entry = ir.Function(module, signature, function.__name__)
    builder, callee = (
        ir.IRBuilder(entry.append_basic_block()),
        context.declare_function(module, compiled.fndesc),
    )
    context.call_conv.call_function(builder, callee, types.none, [state_type], entry.args)
    builder.ret_void()
    for name in ("NRT_incref", "NRT_decref"):  # A state owns every array, so none needs counting.
        count = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer()]), name)
        ir.IRBuilder(count.append_basic_block()).ret_void()
    linked = binding.parse_assembly(str(module))
    linked.link_in(compiled.library._get_module_for_linking(), preserve=True)
    return linked.as_bitcode()
