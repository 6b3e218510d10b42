"""Sixteen float32 values as one number, real or complex, for the kernels' inner loops.

    for k in range(0, bins, LANES):
        store_complex(y, k, load_complex(w, (p, k)) * load_complex(x, (p, k)))

LLVM maps lanes to whatever vector registers the CPU has. Its own vectoriser gives up on loops over
this many arrays, because it cannot prove that they do not overlap. Lanes take + - * / with each
other and with scalars. Nothing checks bounds. A complex array keeps its real and imaginary parts
in separate rows, shape (..., 2, bins), and is indexed as if the 2 were not there.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin
from numba.extending import models, register_model, type_callable

from echocfb.compiled.jit import intrinsic

LANES = 16
Lanes = Any  # For annotations: the values exist only inside compiled code.

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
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
    if array_type.dtype != types.float32 or array_type.layout != "C" or len(indices[0]) != array_type.ndim:
        raise TypeError(f"lanes cannot index {array_type} with {index_type}")
    elements = [cgutils.get_item_pointer(context, builder, array_type, array, index) for index in indices]
    return [builder.bitcast(element, to.as_pointer()) for element in elements]


def _loader(result: LanesType, *, repeat_one: bool) -> Callable[[Any, Any], Lanes]:
    planes, holding = 1 + (result == _COMPLEX), ir.FloatType() if repeat_one else _VECTOR

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values, planes, holding)
        parts = [builder.load(pointer, align=4) for pointer in pointers]
        if repeat_one:
            parts = [_parts(context, builder, part, types.float32)[0] for part in parts]
        return _whole(builder, parts)

    return intrinsic(lambda typing, array, index: (result(array, index), build))


def _storer(kind: LanesType) -> Callable[[Any, Any, Lanes], None]:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, values[2], kind)
        pointers = _pointers(context, builder, signature, values, len(parts), _VECTOR)
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=4)
        return context.get_dummy_value()

    return intrinsic(lambda typing, array, index, value: (types.none(array, index, kind), build))


def _unary(result: LanesType, compute: Callable[..., list[Any]]) -> Callable[[Any], Lanes]:
    return intrinsic(lambda typing, value: _lowered(result, (value,), compute))


def _binary(result: LanesType, compute: Callable[..., list[Any]]) -> Callable[[Any, Any], Lanes]:
    return intrinsic(lambda typing, left, right: _lowered(result, (left, right), compute))


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, fastmath=_FLAGS)


def _power(builder: Any, real: Any, imaginary: Any) -> list[Any]:
    squares = [builder.fmul(part, part, flags=_FLAGS) for part in (real, imaginary)]
    return [builder.fadd(*squares, flags=_FLAGS)]


def _choose(comparison: str) -> Callable[[Any, Any], Lanes]:
    return _binary(_REAL, lambda build, a, b: [build.select(build.fcmp_ordered(comparison, a, b), a, b)])


def _exponent(builder: Any, value: Any) -> list[Any]:
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
    return [builder.sitofp(builder.sub(biased, _INTEGERS([127] * LANES)), _VECTOR)]


def _mantissa(builder: Any, value: Any) -> list[Any]:
    fraction = builder.and_(builder.bitcast(value, _INTEGERS), _INTEGERS([0x007FFFFF] * LANES))
    return [builder.bitcast(builder.or_(fraction, _INTEGERS([0x3F800000] * LANES)), _VECTOR)]


def _low_half(builder: Any, value: Any) -> list[Any]:
    return [builder.bitcast(builder.shl(builder.bitcast(value, _INTEGERS), _INTEGERS([16] * LANES)), _VECTOR)]


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), values[0])


load = _loader(_REAL, repeat_one=False)
load_complex = _loader(_COMPLEX, repeat_one=False)
repeat = _loader(_REAL, repeat_one=True)  # One element of an array, in every lane.
repeat_complex = _loader(_COMPLEX, repeat_one=True)
store = _storer(_REAL)
store_complex = _storer(_COMPLEX)

splat = _unary(_REAL, lambda builder, value: [value])
splat_complex = _unary(_COMPLEX, lambda builder, value: [value, _VECTOR(None)])
real = _unary(_REAL, lambda builder, re, im: [re])
imaginary = _unary(_REAL, lambda builder, re, im: [im])
conjugate = _unary(_COMPLEX, lambda builder, re, im: [re, builder.fneg(im)])
times_i = _unary(_COMPLEX, lambda builder, re, im: [builder.fneg(im), re])
power = _unary(_REAL, _power)
sqrt = _unary(_REAL, lambda builder, value: [_call(builder, "sqrt", _VECTOR, value)])
maximum = _choose(">")
minimum = _choose("<")
# A positive value is mantissa * 2 ** exponent, with the mantissa in [1, 2).
exponent = _unary(_REAL, _exponent)
mantissa = _unary(_REAL, _mantissa)
low_half = _unary(_REAL, _low_half)  # The low 16 bits, read as a bfloat16.
total: Callable[[Lanes], float] = intrinsic(lambda typing, value: (types.float32(_REAL), _total))
