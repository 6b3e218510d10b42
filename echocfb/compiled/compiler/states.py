"""How compiled code reads and writes the fields of a `State`."""

import operator
from functools import cache
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, type_callable, unbox
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import from_dtype

from echocfb.compiled.compiler.bounds import check_span
from echocfb.compiled.layout import ArrayKind, Kind, ListKind

_WORD = ir.IntType(64)
SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class StateType(types.Type):
    def __init__(self, state_class: Any) -> None:
        self.state_class = state_class
        super().__init__(f"{state_class.__module__}.{state_class.__qualname__}")


class StateListType(types.Type):
    """A pointer to a length followed by that many states."""

    def __init__(self, item: StateType) -> None:
        self.item = item
        super().__init__(f"list of {item}")


def _numba_type(kind: Kind) -> types.Type:
    if isinstance(kind, ArrayKind):
        return types.Array(from_dtype(kind.dtype), kind.dimensions, "C")
    if isinstance(kind, ListKind):
        return StateListType(StateType(kind.item))
    return SCALARS.get(kind) or StateType(kind)


@cache
def layout_of(state_class: Any) -> dict[str, tuple[int, types.Type]]:
    return {name: (word, _numba_type(kind)) for name, (word, kind) in state_class._layout.items()}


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
        return layout_of(state.state_class).get(name, (0, None))[1]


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
    word, kind = layout_of(state_type.state_class)[name]
    if kind in SCALARS.values():
        return context.unpack_value(builder, kind, _slot(builder, state, word, context.get_data_type(kind)))
    if not isinstance(kind, types.Array):
        return _load_fixed(builder, state, word, _WORD.as_pointer())
    element = context.get_data_type(kind.dtype)
    known = state_type.state_class._layout[name][1].last_extents
    shape = [_load_fixed(builder, state, word + 1 + axis) for axis in range(kind.ndim - len(known))]
    shape += map(_WORD, known)
    strides = [_WORD(context.get_abi_sizeof(element))]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    data = _load_fixed(builder, state, word, element.as_pointer())
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StateType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    word, kind = layout_of(signature.args[0].state_class)[name]
    if kind not in SCALARS.values():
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
    check_span(context, builder, index, 1, _load_fixed(builder, arguments[0], 0))
    return _load_fixed(builder, arguments[0], builder.add(index, _WORD(1)), _WORD.as_pointer())
