"""The LLVM instructions for lanes that hold pairs of 16-bit integers."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from echocfb.compiled.compiler.bounds import check_span
from echocfb.compiled.compiler.lane_types import INTEGERS, REAL, VECTOR, WORDS, Definition, repeated, shuffle
from echocfb.compiled.layout import LANES
from echocfb.compiled.targets import family

_SHORTS, _WIDENED = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
# Beside this much, a float has no room for a fraction, and its low bits are the rounded value.
_ROUNDER = VECTOR([1.5 * 2**23] * LANES)
_IS_X86, _IS_WASM, _WASM_DOT = "echocfb_is_x86", "echocfb_is_wasm", "echocfb_wasm_dot"
_WASM_LANES = 4
_WASM_DOT_DEFINITION = f"""
declare <4 x i32> @llvm.wasm.dot(<8 x i16>, <8 x i16>)
define <4 x i32> @{_WASM_DOT}(<8 x i16> %left, <8 x i16> %right) alwaysinline {{
    %sums = call <4 x i32> @llvm.wasm.dot(<8 x i16> %left, <8 x i16> %right)
    ret <4 x i32> %sums
}}"""


def target_constants(triple: str) -> str:
    """LLVM assembly to link in once the target is known."""
    flags = {_IS_X86: triple.startswith("x86"), _IS_WASM: triple.startswith("wasm")}
    lines = [f"@{name} = constant i1 {int(value)}" for name, value in flags.items()]
    return "\n".join([*lines, _WASM_DOT_DEFINITION if flags[_IS_WASM] else ""])


def _start(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Where `count` integers begin, at an index of a flat array."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    check_span(context, builder, index, count, array.nitems)
    holding = ir.VectorType(context.get_data_type(signature.args[0].dtype), count)
    return builder.bitcast(builder.gep(array.data, [index]), holding.as_pointer())


def _load_pairs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pairs = builder.load(_start(context, builder, signature, values, 2 * LANES), align=1)
    return builder.bitcast(builder.sext(pairs, _SHORTS), INTEGERS)


def _repeat_pair(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = builder.bitcast(_start(context, builder, signature, values, 2), ir.IntType(32).as_pointer())
    return repeated(builder, builder.load(start, align=2))


def _store_pairs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first, second = (builder.bitcast(builder.fadd(part, _ROUNDER), INTEGERS) for part in values[2:])
    words = builder.or_(
        builder.and_(first, INTEGERS([0xFFFF] * LANES)), builder.shl(second, INTEGERS([16] * LANES))
    )
    start = _start(context, builder, signature, values, 2 * LANES)
    builder.store(builder.bitcast(words, _SHORTS), start, align=2)
    return context.get_dummy_value()


def _add_products(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """LLVM finds x86's instruction for this only if the pairs are parted last, and ARM's only if first."""

    def parted(pairs: Any) -> list[Any]:
        return [shuffle(builder, pairs, pairs, range(first, 2 * LANES, 2)) for first in (0, 1)]

    left, right = (builder.bitcast(pairs, _SHORTS) for pairs in values[1:])
    sums = cgutils.alloca_once_value(builder, values[0])
    with builder.if_else(_flag(builder, _IS_X86, family().startswith("x86"))) as (on_x86, elsewhere):
        with on_x86:
            products = builder.mul(builder.sext(left, _WIDENED), builder.sext(right, _WIDENED))
            builder.store(builder.add(values[0], builder.add(*parted(products))), sums)
        with elsewhere, builder.if_else(_flag(builder, _IS_WASM, False)) as (on_wasm, on_others):
            with on_wasm:
                builder.store(builder.add(values[0], _wasm_products(builder, left, right)), sums)
            with on_others:
                for factors in zip(parted(left), parted(right), strict=True):
                    products = builder.mul(*(builder.sext(part, INTEGERS) for part in factors))
                    builder.store(builder.add(builder.load(sums), products), sums)
    return builder.load(sums)


def _wasm_products(builder: Any, left: Any, right: Any) -> Any:
    """LLVM does not find WebAssembly's instruction, and other targets need a stand-in to compile this."""
    step = 2 * _WASM_LANES
    if not (dot := builder.module.globals.get(_WASM_DOT)):
        pairs, sums = ir.VectorType(_SHORTS.element, step), ir.VectorType(INTEGERS.element, _WASM_LANES)
        dot = ir.Function(builder.module, ir.FunctionType(sums, [pairs, pairs]), _WASM_DOT)
        dot.linkage = "weak"
        ir.IRBuilder(dot.append_basic_block()).unreachable()
    parts = [
        builder.call(
            dot, [shuffle(builder, side, side, range(first, first + step)) for side in (left, right)]
        )
        for first in range(0, 2 * LANES, step)
    ]
    halves = [shuffle(builder, parts[first], parts[first + 1], range(LANES // 2)) for first in (0, 2)]
    return shuffle(builder, halves[0], halves[1], range(LANES))


def _flag(builder: Any, name: str, value: bool) -> Any:
    """`value` is this machine's, until `target_constants` takes its place."""
    if not (flag := builder.module.globals.get(name)):
        flag = ir.GlobalVariable(builder.module, ir.IntType(1), name)
        flag.linkage, flag.initializer = "weak", ir.IntType(1)(value)
    return builder.load(flag)


DEFINITIONS: dict[str, Definition] = {
    "load_pairs": lambda array, index: (WORDS(array, index), _load_pairs),
    "repeat_pair": lambda array, index: (WORDS(array, index), _repeat_pair),
    "store_pairs": lambda array, index, *pair: (types.none(array, index, REAL, REAL), _store_pairs),
    "no_products": lambda: (WORDS(), lambda *_: INTEGERS(None)),
    "add_products": lambda *kinds: (WORDS(WORDS, WORDS, WORDS), _add_products),
    "as_real": lambda sums: (REAL(WORDS), lambda _, builder, __, values: builder.sitofp(*values, VECTOR)),
}
