"""The LLVM instructions behind `echocfb.compiled.lanes`."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin
from numba.extending import type_callable

from echocfb.compiled.compiler import integer_lanes
from echocfb.compiled.compiler.bounds import check_span
from echocfb.compiled.compiler.lane_types import (
    COMPLEX,
    HALF,
    INTEGERS,
    REAL,
    VECTOR,
    Definition,
    LanesType,
    repeated,
    shuffle,
)
from echocfb.compiled.compiler.routines import function_type
from echocfb.compiled.layout import LANES

_HIGH_HALF, _HALF_STEP, _HALF_BITS = (INTEGERS([word] * LANES) for word in (0xFFFF0000, 0x8000, 16))
_FLAGS = ("reassoc", "contract", "arcp", "nsz")


def _parts(context: Any, builder: Any, value: Any, kind: types.Type, count: int = LANES) -> list[Any]:
    """The vectors of a value: two for complex lanes, else one. A scalar fills `count` lanes."""
    if isinstance(kind, LanesType):
        return [value] if kind.planes == 1 else [builder.extract_value(value, part) for part in (0, 1)]
    return [repeated(builder, context.cast(builder, value, kind, types.float32), count)]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _result_type(*kinds: types.Type) -> LanesType | None:
    lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
    return max(lanes, key=lambda kind: kind.planes, default=None)


def _lowered(planes: int, kinds: tuple[Any, ...], compute: Callable[..., list[Any]]) -> Any:
    """An intrinsic whose `compute` maps the vectors of all its arguments to those of its result."""
    count = (_result_type(*kinds) or REAL).count

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            part
            for pair in zip(values, kinds, strict=True)
            for part in _parts(context, builder, *pair, count)
        ]
        return _whole(builder, compute(builder, *parts))

    return LanesType(planes, count)(*kinds), build


def _arithmetic(instruction: str, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    def apply(name: str, left: Any, right: Any) -> Any:
        return getattr(builder, name)(left, right, flags=_FLAGS)

    result = signature.return_type
    a, b = (
        _parts(context, builder, *pair, result.count) for pair in zip(values, signature.args, strict=True)
    )
    if instruction == "fmul" and len(a) == len(b) == 2:
        real = apply("fsub", apply("fmul", a[0], b[0]), apply("fmul", a[1], b[1]))
        return _whole(builder, [real, apply("fadd", apply("fmul", a[0], b[1]), apply("fmul", a[1], b[0]))])
    if instruction == "fdiv" and len(b) == 2:
        raise TypeError("lanes cannot be divided by complex lanes")
    # A real operand scales both parts of a complex one, but adds to the real part only.
    scales = instruction in ("fmul", "fdiv")
    a, b = ([*parts, parts[0] if scales else result.vector(None)][: result.planes] for parts in (a, b))
    return _whole(builder, [apply(instruction, *pair) for pair in zip(a, b, strict=True)])


def _define_operator(name: str, instruction: str) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda context: lambda left, right: _result_type(left, right))
        for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(function, *kinds)(lambda *arguments: _arithmetic(instruction, *arguments))


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(_name, _instruction)


def _pointers(context: Any, builder: Any, signature: Any, values: Any, planes: int, to: ir.Type) -> list[Any]:
    """Where the element `array[index]` is, in each of the array's planes."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        pairs = [(values[1], index_type)]
    *rows, column = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    indices = [[*rows, column]] if planes == 1 else [[*rows, column.type(part), column] for part in (0, 1)]
    dtype = types.uint32 if to is INTEGERS else types.float32
    if array_type.dtype != dtype or array_type.layout != "C" or len(indices[0]) != array_type.ndim:
        raise TypeError(f"lanes cannot index {array_type} with {index_type}")
    counts = [1] * (array_type.ndim - 1) + [getattr(to, "count", 1)]
    for span in zip(indices[-1], counts, cgutils.unpack_tuple(builder, array.shape), strict=True):
        check_span(context, builder, *span)
    elements = [cgutils.get_item_pointer(context, builder, array_type, array, index) for index in indices]
    return [builder.bitcast(element, to.as_pointer()) for element in elements]


def _loader(result: LanesType, *, repeat_one: bool = False) -> Definition:
    holding = ir.FloatType() if repeat_one else result.vector

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, result.planes, holding)
        parts = [builder.load(pointer, align=4) for pointer in pointers]
        if repeat_one:
            parts = [_parts(context, builder, part, types.float32)[0] for part in parts]
        return _whole(builder, parts)

    return lambda array, index: (result(array, index), build)


def _storer(kind: LanesType) -> Definition:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, values[2], kind)
        pointers = _pointers(context, builder, signature, values, len(parts), kind.vector)
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=4)
        return context.get_dummy_value()

    return lambda array, index, value: (types.none(array, index, kind), build)


def _load_packed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words = builder.load(*_pointers(context, builder, signature, values, 1, INTEGERS), align=4)
    halves = builder.and_(words, _HIGH_HALF), builder.shl(words, _HALF_BITS)
    return _whole(builder, [builder.bitcast(half, VECTOR) for half in halves])


def _store_packed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    real, imaginary = (
        builder.add(builder.bitcast(part, INTEGERS), _HALF_STEP)  # So that cutting it short rounds it.
        for part in _parts(context, builder, values[2], COMPLEX)
    )
    words = builder.or_(builder.and_(real, _HIGH_HALF), builder.lshr(imaginary, _HALF_BITS))
    builder.store(words, *_pointers(context, builder, signature, values, 1, INTEGERS), align=4)
    return context.get_dummy_value()


def _giving(result: LanesType, compute: Callable[..., list[Any]]) -> Definition:
    """Real or complex like `result`, and as wide as the arguments."""
    return lambda *kinds: _lowered(result.planes, kinds, compute)


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, fastmath=_FLAGS)


def _power(builder: Any, real: Any, imaginary: Any) -> list[Any]:
    squares = [builder.fmul(part, part, flags=_FLAGS) for part in (real, imaginary)]
    return [builder.fadd(*squares, flags=_FLAGS)]


def _choose(comparison: str) -> Definition:
    return _giving(REAL, lambda build, a, b: [build.select(build.fcmp_ordered(comparison, a, b), a, b)])


def _exponent(builder: Any, value: Any) -> list[Any]:
    biased = builder.lshr(builder.bitcast(value, INTEGERS), INTEGERS([23] * LANES))
    return [builder.sitofp(builder.sub(biased, INTEGERS([127] * LANES)), VECTOR)]


def _mantissa(builder: Any, value: Any) -> list[Any]:
    fraction = builder.and_(builder.bitcast(value, INTEGERS), INTEGERS([0x007FFFFF] * LANES))
    return [builder.bitcast(builder.or_(fraction, INTEGERS([0x3F800000] * LANES)), VECTOR)]


def _picking(*places: int) -> Definition:
    """These lanes of two complex values."""
    return _giving(
        COMPLEX, lambda build, *parts: [shuffle(build, parts[n], parts[n + 2], places) for n in (0, 1)]
    )


def _reverse(builder: Any, *parts: Any) -> list[Any]:
    return [shuffle(builder, part, part, range(part.type.count)[::-1]) for part in parts]


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), values[0])


_DEFINITIONS: dict[str, Definition] = {
    **integer_lanes.DEFINITIONS,
    "load": _loader(REAL),
    "load_complex": _loader(COMPLEX),
    "repeat": _loader(REAL, repeat_one=True),
    "load_half": _loader(HALF),
    "store_half": _storer(HALF),
    "store": _storer(REAL),
    "store_complex": _storer(COMPLEX),
    "load_packed": lambda array, index: (COMPLEX(array, index), _load_packed),
    "store_packed": lambda array, index, value: (types.none(array, index, COMPLEX), _store_packed),
    "as_complex": _giving(COMPLEX, lambda builder, re, im: [re, im]),
    "splat": _giving(REAL, lambda builder, value: [value]),
    "splat_complex": _giving(COMPLEX, lambda builder, value: [value, VECTOR(None)]),
    "real": _giving(REAL, lambda builder, re, im: [re]),
    "imaginary": _giving(REAL, lambda builder, re, im: [im]),
    "conjugate": _giving(COMPLEX, lambda builder, re, im: [re, builder.fneg(im)]),
    "times_i": _giving(COMPLEX, lambda builder, re, im: [builder.fneg(im), re]),
    "power": _giving(REAL, _power),
    "sqrt": _giving(REAL, lambda builder, value: [_call(builder, "sqrt", VECTOR, value)]),
    "maximum": _choose(">"),
    "minimum": _choose("<"),
    "exponent": _giving(REAL, _exponent),
    "mantissa": _giving(REAL, _mantissa),
    "first_ones": _picking(0, 8, 1, 9, 4, 12, 5, 13),
    "last_ones": _picking(2, 10, 3, 11, 6, 14, 7, 15),
    "first_twos": _picking(0, 1, 8, 9, 4, 5, 12, 13),
    "last_twos": _picking(2, 3, 10, 11, 6, 7, 14, 15),
    "first_fours": _picking(0, 1, 2, 3, 8, 9, 10, 11),
    "last_fours": _picking(4, 5, 6, 7, 12, 13, 14, 15),
    "reverse": _giving(COMPLEX, _reverse),
    "total": lambda value: (types.float32(REAL), _total),
}


def operation_type(name: str) -> types.Function:
    define = _DEFINITIONS[name]

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return define(*signature.args)[1](context, builder, signature, values)

    return function_type(define, lambda argument_types: define(*argument_types)[0], build)
