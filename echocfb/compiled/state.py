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
from typing import Annotated, Any, ClassVar, cast

import numpy as np
from numba.core import types
from numba.np.numpy_support import as_dtype, from_dtype
from numpy.typing import DTypeLike, NDArray

from echocfb.compiled.state_layout import SCALARS, StateListType, StateType, layout_of

CACHE_LINE_BYTES = 64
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


class State:
    """Base class. Subclasses annotate their fields and set them in `__init__`, or take them as keywords."""

    _numba_type_: ClassVar[StateType]
    _layout: ClassVar[dict[str, tuple[int, types.Type]]]

    def __init_subclass__(cls) -> None:
        cls._numba_type_, cls._layout = StateType(cls), layout_of(cast(Any, cls))
        for name, (word, kind) in cls._layout.items():
            setattr(cls, name, _field(name, word, kind))

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        self = super().__new__(cls)
        words = zeros(sum(1 + getattr(kind, "ndim", 0) for _, kind in cls._layout.values()), dtype=np.int64)
        vars(self).update(_words=words, _address=words.ctypes.data, _held={}, _tables={})
        return self

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._layout if hasattr(self, name)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if name not in self._layout:
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            setattr(self, name, value)


def _field(name: str, word: int, kind: types.Type) -> property:
    if kind in SCALARS.values():
        at: Any = _C_SCALARS.get(kind, ctypes.c_int64).from_address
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
