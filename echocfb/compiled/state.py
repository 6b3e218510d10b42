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
from array import array
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import DTypeLike, NDArray

from echocfb.compiled.layout import ArrayKind, Kind, ListKind

CACHE_LINE_BYTES = 64
WORD_BYTES = 8
_C_SCALARS = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}


def array_of(dtype: DTypeLike, dimensions: int, last_extents: tuple[int, ...] = ()) -> ArrayKind:
    """Describes an array field: `Annotated[NDArray[np.float64], array_of(np.float64, 2)]`.

    If its shape always ends in `last_extents`, saying so spares inner loops their index arithmetic.
    """
    return ArrayKind(np.dtype(dtype), dimensions, last_extents)


Floats1 = Annotated[NDArray[np.float32], array_of(np.float32, 1)]
Floats2 = Annotated[NDArray[np.float32], array_of(np.float32, 2)]
Floats3 = Annotated[NDArray[np.float32], array_of(np.float32, 3)]
Floats4 = Annotated[NDArray[np.float32], array_of(np.float32, 4)]


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector load straddles two."""
    raw = bytearray(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE_BYTES)  # Lighter than an array.
    return np.ndarray(shape, dtype, raw, -np.frombuffer(raw, np.uint8).ctypes.data % CACHE_LINE_BYTES)


class State:
    """Base class. Subclasses annotate their fields and set them in `__init__`, or take them as keywords."""

    _layout: ClassVar[dict[str, tuple[int, Kind]]]  # Each field's first word, and its kind.
    _size_words: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls._layout, word = {}, 0
        for name, kind in _kinds(cls):
            cls._layout[name] = (word, kind)
            if kind in _C_SCALARS:
                setattr(cls, name, _scalar(word, _C_SCALARS[kind]))  # type: ignore[index]
            word += 1 + getattr(kind, "dimensions", 0)
        cls._size_words = word

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        self: Any = super().__new__(cls)
        self._words = array("q", [0]) * cls._size_words
        self._address = self._words.buffer_info()[0]
        return self

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __setattr__(self: Any, name: str, value: Any) -> None:
        word, kind = self._layout.get(name, (0, None))
        if isinstance(kind, ArrayKind):
            value = _owned_array(name, value, kind)
            self._words[word : word + 1 + value.ndim] = array("q", (value.ctypes.data, *value.shape))
        elif isinstance(kind, ListKind):
            table = array("q", (len(value), *(item._address for item in value)))
            setattr(self, f"_{name}_table", table)
            self._words[word] = table.buffer_info()[0]
        elif kind and kind not in _C_SCALARS:
            self._words[word] = value._address
        object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._layout if hasattr(self, name)}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if name not in self._layout:
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            setattr(self, name, value)

    @property
    def _numba_type_(self) -> Any:
        from echocfb.compiled.compiler.states import StateType

        return StateType(type(self))


def address_of(state: Any) -> int:
    """What a kernel takes."""
    return state._address


def _kinds(state_class: type) -> Iterator[tuple[str, Kind]]:
    for name, hint in get_type_hints(state_class, include_extras=True).items():
        if get_origin(hint) is Annotated:
            yield name, hint.__metadata__[0]
        elif get_origin(hint) is list:
            yield name, ListKind(get_args(hint)[0])
        elif get_origin(hint) is not ClassVar:
            yield name, hint


def _scalar(word: int, c_type: Any) -> property:
    at, offset = c_type.from_address, WORD_BYTES * word
    return property(
        lambda self: at(self._address + offset).value,
        lambda self, value: setattr(at(self._address + offset), "value", value),
    )


def _owned_array(name: str, value: Any, kind: ArrayKind) -> NDArray[Any]:
    """The array itself if kernels can use it as it is, otherwise a copy that they can."""
    value = np.asarray(value)
    if value.ndim != kind.dimensions:
        raise TypeError(f"{name} needs {kind.dimensions} dimensions, not {value.ndim}")
    if value.shape[value.ndim - len(kind.last_extents) :] != kind.last_extents:
        raise TypeError(f"{name} has the shape {value.shape}, which must end in {kind.last_extents}")
    if value.dtype == kind.dtype and value.flags.carray and value.ctypes.data % CACHE_LINE_BYTES == 0:
        return value
    return aligned(value, kind.dtype)


def aligned(values: Any, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """A copy that any number of states can hold without copying it again."""
    copy = zeros(*np.shape(values), dtype=dtype)
    copy[...] = values
    return copy
