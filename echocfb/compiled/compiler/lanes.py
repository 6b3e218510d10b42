"""The LLVM instructions behind `echocfb.compiled.lanes`."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin
from numba.extending import models, register_model, type_callable

from echocfb.compiled.compiler.bounds import check_span
from echocfb.compiled.compiler.routines import function_type
from echocfb.compiled.lanes import BYTE_TERMS, LANES

# From an operation's argument types to its signature and the function that builds it.
Definition = Callable[..., tuple[Any, Callable[..., Any]]]

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_HIGH_HALF, _HALF_STEP, _HALF_BITS = (_INTEGERS([word] * LANES) for word in (0xFFFF0000, 0x8000, 16))
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FLAGS = ("reassoc", "contract", "arcp", "nsz")


class LanesType(types.Type):
    pass


_REAL, _COMPLEX = LanesType("real lanes"), LanesType("complex lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _REAL else _PAIR)


def _parts(context: Any, builder: Any, value: Any, kind: types.Type) -> list[Any]:
    """The vectors of a value: one for a scalar or real lanes, two for complex lanes."""
    if kind == _COMPLEX:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if kind == _REAL:
        return [value]
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, _INTEGERS(None))]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _lowered(result: types.Type, kinds: tuple[Any, ...], compute: Callable[..., list[Any]]) -> Any:
    """An intrinsic whose `compute` maps the vectors of all its arguments to those of its result."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [part for pair in zip(values, kinds, strict=True) for part in _parts(context, builder, *pair)]
        return _whole(builder, compute(builder, *parts))

    return result(*kinds), build


def _arithmetic(instruction: str, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    def apply(name: str, left: Any, right: Any) -> Any:
        return getattr(builder, name)(left, right, flags=_FLAGS)

    a, b = (_parts(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
    if instruction == "fmul" and len(a) == len(b) == 2:
        real = apply("fsub", apply("fmul", a[0], b[0]), apply("fmul", a[1], b[1]))
        return _whole(builder, [real, apply("fadd", apply("fmul", a[0], b[1]), apply("fmul", a[1], b[0]))])
    if instruction == "fdiv" and len(b) == 2:
        raise TypeError("lanes cannot be divided by complex lanes")
    # A real operand scales both parts of a complex one, but adds to the real part only.
    scales = instruction in ("fmul", "fdiv")
    count = max(len(a), len(b))
    a, b = ([*parts, parts[0] if scales else _VECTOR(None)][:count] for parts in (a, b))
    return _whole(builder, [apply(instruction, *pair) for pair in zip(a, b, strict=True)])


def _result_type(left: types.Type, right: types.Type) -> types.Type | None:
    return next((kind for kind in (_COMPLEX, _REAL) if kind in (left, right)), None)


def _define_operator(name: str, instruction: str) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda context: _result_type)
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
    dtype = types.uint32 if to is _INTEGERS else types.float32
    if array_type.dtype != dtype or array_type.layout != "C" or len(indices[0]) != array_type.ndim:
        raise TypeError(f"lanes cannot index {array_type} with {index_type}")
    counts = [1] * (array_type.ndim - 1) + [getattr(to, "count", 1)]
    for span in zip(indices[-1], counts, cgutils.unpack_tuple(builder, array.shape), strict=True):
        check_span(context, builder, *span)
    elements = [cgutils.get_item_pointer(context, builder, array_type, array, index) for index in indices]
    return [builder.bitcast(element, to.as_pointer()) for element in elements]


def _loader(result: LanesType, *, repeat_one: bool) -> Definition:
    planes, holding = 1 + (result == _COMPLEX), ir.FloatType() if repeat_one else _VECTOR

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, planes, holding)
        parts = [builder.load(pointer, align=4) for pointer in pointers]
        if repeat_one:
            parts = [_parts(context, builder, part, types.float32)[0] for part in parts]
        return _whole(builder, parts)

    return lambda array, index: (result(array, index), build)


def _storer(kind: LanesType) -> Definition:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, values[2], kind)
        pointers = _pointers(context, builder, signature, values, len(parts), _VECTOR)
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=4)
        return context.get_dummy_value()

    return lambda array, index, value: (types.none(array, index, kind), build)


def _load_packed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words = builder.load(*_pointers(context, builder, signature, values, 1, _INTEGERS), align=4)
    halves = builder.and_(words, _HIGH_HALF), builder.shl(words, _HALF_BITS)
    return _whole(builder, [builder.bitcast(half, _VECTOR) for half in halves])


def _store_packed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    real, imaginary = (
        builder.add(builder.bitcast(part, _INTEGERS), _HALF_STEP)  # So that cutting it short rounds it.
        for part in _parts(context, builder, values[2], _COMPLEX)
    )
    words = builder.or_(builder.and_(real, _HIGH_HALF), builder.lshr(imaginary, _HALF_BITS))
    builder.store(words, *_pointers(context, builder, signature, values, 1, _INTEGERS), align=4)
    return context.get_dummy_value()


def _unary(result: LanesType, compute: Callable[..., list[Any]]) -> Definition:
    return lambda value: _lowered(result, (value,), compute)


def _binary(result: LanesType, compute: Callable[..., list[Any]]) -> Definition:
    return lambda left, right: _lowered(result, (left, right), compute)


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, fastmath=_FLAGS)


def _power(builder: Any, real: Any, imaginary: Any) -> list[Any]:
    squares = [builder.fmul(part, part, flags=_FLAGS) for part in (real, imaginary)]
    return [builder.fadd(*squares, flags=_FLAGS)]


def _choose(comparison: str) -> Definition:
    return _binary(_REAL, lambda build, a, b: [build.select(build.fcmp_ordered(comparison, a, b), a, b)])


def _exponent(builder: Any, value: Any) -> list[Any]:
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
    return [builder.sitofp(builder.sub(biased, _INTEGERS([127] * LANES)), _VECTOR)]


def _mantissa(builder: Any, value: Any) -> list[Any]:
    fraction = builder.and_(builder.bitcast(value, _INTEGERS), _INTEGERS([0x007FFFFF] * LANES))
    return [builder.bitcast(builder.or_(fraction, _INTEGERS([0x3F800000] * LANES)), _VECTOR)]


def _join_halves(builder: Any, first: Any, second: Any) -> list[Any]:
    starts = [*range(LANES // 2), *range(LANES, LANES + LANES // 2)]
    return [
        builder.shuffle_vector(first, second, _INTEGERS([start + offset for start in starts]))
        for offset in (0, LANES // 2)
    ]


def _byte_products(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Written so that LLVM finds x86's instruction that multiplies and adds pairs of 16-bit integers."""

    def start(at: int, count: int, holding: ir.Type) -> Any:
        array = context.make_array(signature.args[at])(context, builder, values[at])
        index = context.cast(builder, values[at + 1], signature.args[at + 1], types.intp)
        check_span(context, builder, index, count, array.nitems)
        return builder.bitcast(builder.gep(array.data, [index]), holding.as_pointer())

    def of_pairs(bits: int) -> ir.VectorType:
        return ir.VectorType(ir.IntType(bits), 2 * LANES)

    weights, inputs = start(0, BYTE_TERMS * LANES, of_pairs(8)), start(2, BYTE_TERMS, ir.IntType(32))
    sums = _INTEGERS(None)
    for pair in map(ir.IntType(32), range(BYTE_TERMS // 2)):
        weight = builder.sext(builder.load(builder.gep(weights, [pair]), align=1), of_pairs(32))
        both = builder.load(builder.gep(inputs, [pair]), align=2)
        both = builder.insert_element(_INTEGERS(None), both, ir.IntType(32)(0))
        both = builder.bitcast(builder.shuffle_vector(both, both, _INTEGERS(None)), of_pairs(16))
        products = builder.mul(weight, builder.sext(both, of_pairs(32)))
        even, odd = (
            builder.shuffle_vector(products, products, _INTEGERS(list(range(first, 2 * LANES, 2))))
            for first in (0, 1)
        )
        sums = builder.add(sums, builder.add(even, odd))
    return builder.sitofp(sums, _VECTOR)


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), values[0])


_DEFINITIONS: dict[str, Definition] = {
    "load": _loader(_REAL, repeat_one=False),
    "load_complex": _loader(_COMPLEX, repeat_one=False),
    "repeat": _loader(_REAL, repeat_one=True),
    "repeat_complex": _loader(_COMPLEX, repeat_one=True),
    "store": _storer(_REAL),
    "store_complex": _storer(_COMPLEX),
    "load_packed": lambda array, index: (_COMPLEX(array, index), _load_packed),
    "store_packed": lambda array, index, value: (types.none(array, index, _COMPLEX), _store_packed),
    "as_complex": _binary(_COMPLEX, lambda builder, re, im: [re, im]),
    "splat": _unary(_REAL, lambda builder, value: [value]),
    "splat_complex": _unary(_COMPLEX, lambda builder, value: [value, _VECTOR(None)]),
    "real": _unary(_REAL, lambda builder, re, im: [re]),
    "imaginary": _unary(_REAL, lambda builder, re, im: [im]),
    "conjugate": _unary(_COMPLEX, lambda builder, re, im: [re, builder.fneg(im)]),
    "times_i": _unary(_COMPLEX, lambda builder, re, im: [builder.fneg(im), re]),
    "power": _unary(_REAL, _power),
    "sqrt": _unary(_REAL, lambda builder, value: [_call(builder, "sqrt", _VECTOR, value)]),
    "maximum": _choose(">"),
    "minimum": _choose("<"),
    "exponent": _unary(_REAL, _exponent),
    "mantissa": _unary(_REAL, _mantissa),
    "join_halves": _binary(_COMPLEX, _join_halves),
    "byte_products": lambda *kinds: (_REAL(*kinds), _byte_products),
    "total": lambda value: (types.float32(_REAL), _total),
}


def operation_type(name: str) -> types.Function:
    define = _DEFINITIONS[name]

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return define(*signature.args)[1](context, builder, signature, values)

    return function_type(define, lambda argument_types: define(*argument_types)[0], build)
