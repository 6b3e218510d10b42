"""Named groups of arrays and scalars that Python builds and kernels update in place.

    class Meter(State):
        energy: float
        history: Floats1

A kernel receives a `State` as one pointer, so a call costs the same however much it holds, and no
reference is counted. Fields are `int`, `float`, `bool`, arrays (`Floats1`, `array_of(...)`), other
states, or `list[SomeState]`. Scalars start at zero. Kernels assign scalars and array elements;
only Python may put another array or state in a field.
"""

import ctypes
import math
import operator
from functools import cache
from typing import Annotated, Any, ClassVar, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, type_callable, unbox
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype, from_dtype
from numpy.typing import DTypeLike, NDArray

CACHE_LINE_BYTES = 64
_WORD = ir.IntType(64)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_C_SCALARS = {types.float64: ctypes.c_double, types.boolean: ctypes.c_bool}


def array_of(dtype: DTypeLike, dimensions: int) -> types.Array:
    """Describes an array field: `Annotated[NDArray[np.float64], array_of(np.float64, 2)]`."""
    return types.Array(from_dtype(np.dtype(dtype)), dimensions, "C")


Floats1 = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Floats2 = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Floats3 = Annotated[NDArray[np.float32], array_of(np.float32, 3)]
Floats4 = Annotated[NDArray[np.float32], array_of(np.float32, 4)]


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size_bytes + CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE_BYTES
    return raw[start : start + size_bytes].view(dtype).reshape(shape)


class StateType(types.Type):
    def __init__(self, state_class: type) -> None:
        self.state_class = state_class
        super().__init__(f"{state_class.__module__}.{state_class.__qualname__}")


class StateListType(types.Type):
    """A pointer to a length followed by that many states."""

    def __init__(self, item: StateType) -> None:
        self.item = item
        super().__init__(f"list of {item}")


@cache
def _layout(state_class: type) -> dict[str, tuple[int, types.Type]]:
    """Each field's first word and its type. An array takes a word for its data and one per dimension."""
    layout, word = {}, 0
    for name, hint in get_type_hints(state_class, include_extras=True).items():
        if get_origin(hint) is ClassVar:
            continue
        if get_origin(hint) is Annotated:
            kind = hint.__metadata__[0]
        elif get_origin(hint) is list:
            kind = StateListType(StateType(get_args(hint)[0]))
        else:
            kind = _SCALARS.get(hint) or StateType(hint)
        layout[name] = (word, kind)
        word += 1 + getattr(kind, "ndim", 0)
    return layout


class State:
    """Base class. Subclasses annotate their fields and set them in `__init__`, or take them as keywords."""

    _numba_type_: ClassVar[StateType]

    def __init_subclass__(cls) -> None:
        cls._numba_type_ = StateType(cls)
        for name, (word, kind) in _layout(cls).items():
            setattr(cls, name, _field(name, word, kind))

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        self = super().__new__(cls)
        words = zeros(sum(1 + getattr(kind, "ndim", 0) for _, kind in _layout(cls).values()), dtype=np.int64)
        vars(self).update(_words=words, _address=words.ctypes.data, _held={}, _tables={})
        return self

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _layout(type(self)) if hasattr(self, name)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if name not in _layout(type(self)):
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            setattr(self, name, value)


def _field(name: str, word: int, kind: types.Type) -> property:
    if kind in _SCALARS.values():
        at = _C_SCALARS.get(kind, ctypes.c_int64).from_address
        return property(
            lambda self: at(self._address + 8 * word).value,
            lambda self, value: setattr(at(self._address + 8 * word), "value", value),
        )

    def held(self: Any) -> Any:
        if name not in self._held:
            raise AttributeError(f"{type(self).__name__}.{name} was never set")
        return self._held[name]

    def hold(self: Any, value: Any) -> None:
        if isinstance(kind, types.Array):
            value = _owned_array(name, value, kind)
            self._words[word : word + 1 + kind.ndim] = (value.ctypes.data, *value.shape)
        elif isinstance(kind, StateListType):
            table = self._tables[name] = np.array([len(value), *(item._address for item in value)], np.int64)
            self._words[word] = table.ctypes.data
        else:
            self._words[word] = value._address
        self._held[name] = value

    return property(held, hold)


def _owned_array(name: str, value: Any, kind: types.Array) -> NDArray[Any]:
    """The array itself if kernels can use it as it is, otherwise a copy that they can."""
    value = np.asarray(value)
    if value.ndim != kind.ndim:
        raise TypeError(f"{name} needs {kind.ndim} dimensions, not {value.ndim}")
    dtype = as_dtype(kind.dtype)
    if value.dtype == dtype and value.flags.carray and value.ctypes.data % CACHE_LINE_BYTES == 0:
        return value
    copy = zeros(*value.shape, dtype=dtype)
    copy[...] = value
    return copy


@register_model(StateType)
@register_model(StateListType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(StateType)
def _unbox(kind: StateType, state: Any, unboxing: Any) -> NativeValue:
    address = unboxing.pyapi.object_getattr_string(state, "_address")
    pointer = unboxing.builder.inttoptr(unboxing.pyapi.long_as_longlong(address), _WORD.as_pointer())
    unboxing.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> types.Type | None:
        return _layout(state.state_class).get(name, (0, None))[1]


def _slot(builder: Any, state: Any, word: Any, holding: ir.Type) -> Any:
    index = _WORD(word) if isinstance(word, int) else word
    return builder.bitcast(builder.gep(state, [index]), holding.as_pointer())


def _load_fixed(builder: Any, state: Any, word: Any, holding: ir.Type = _WORD) -> Any:
    """Load a word that no kernel changes, and say so: the load can then leave inner loops."""
    value = builder.load(_slot(builder, state, word, holding))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(StateType)
def _get_field(context: Any, builder: Any, state_type: StateType, state: Any, name: str) -> Any:
    word, kind = _layout(state_type.state_class)[name]
    if kind in _SCALARS.values():
        return context.unpack_value(builder, kind, _slot(builder, state, word, context.get_data_type(kind)))
    if not isinstance(kind, types.Array):
        return _load_fixed(builder, state, word, _WORD.as_pointer())
    element = context.get_data_type(kind.dtype)
    shape = [_load_fixed(builder, state, word + 1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    data = _load_fixed(builder, state, word, element.as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StateType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    word, kind = _layout(signature.args[0].state_class)[name]
    if kind not in _SCALARS.values():
        raise TypeError(f"a kernel cannot replace {name}; assign to its elements")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    context.pack_value(builder, kind, value, _slot(builder, arguments[0], word, context.get_data_type(kind)))


@type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda states: types.intp if isinstance(states, StateListType) else None


@lower_builtin(len, StateListType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _load_fixed(builder, arguments[0], 0)


@type_callable(operator.getitem)
def _type_item(context: Any) -> Any:
    return lambda states, index: states.item if isinstance(states, StateListType) else None


@lower_builtin(operator.getitem, StateListType, types.Integer)
def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return _load_fixed(builder, arguments[0], builder.add(index, _WORD(1)), _WORD.as_pointer())
