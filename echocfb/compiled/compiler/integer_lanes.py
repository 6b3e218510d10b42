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
_IS_X86 = "echocfb_is_x86"


def target_constants(triple: str) -> str:
    """LLVM assembly to link in once the target is known."""
    return f"@{_IS_X86} = constant i1 {int(triple.startswith('x86'))}"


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
    with builder.if_else(_is_x86(builder)) as (on_x86, elsewhere):
        with on_x86:
            products = builder.mul(builder.sext(left, _WIDENED), builder.sext(right, _WIDENED))
            builder.store(builder.add(values[0], builder.add(*parted(products))), sums)
        with elsewhere:
            for factors in zip(parted(left), parted(right), strict=True):
                products = builder.mul(*(builder.sext(part, INTEGERS) for part in factors))
                builder.store(builder.add(builder.load(sums), products), sums)
    return builder.load(sums)


def _is_x86(builder: Any) -> Any:
    """True of this machine, until `target_constants` takes its place."""
    if not (flag := builder.module.globals.get(_IS_X86)):
        flag = ir.GlobalVariable(builder.module, ir.IntType(1), _IS_X86)
        flag.linkage, flag.initializer = "weak", ir.IntType(1)(family().startswith("x86"))
    return builder.load(flag)


DEFINITIONS: dict[str, Definition] = {
    "load_pairs": lambda array, index: (WORDS(array, index), _load_pairs),
    "repeat_pair": lambda array, index: (WORDS(array, index), _repeat_pair),
    "store_pairs": lambda array, index, *pair: (types.none(array, index, REAL, REAL), _store_pairs),
    "no_products": lambda: (WORDS(), lambda *_: INTEGERS(None)),
    "add_products": lambda *kinds: (WORDS(WORDS, WORDS, WORDS), _add_products),
    "as_real": lambda sums: (REAL(WORDS), lambda _, builder, __, values: builder.sitofp(*values, VECTOR)),
}
