"""Lays a `State` and all that it holds out in one block of words, which C can copy to any address."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from echocfb.compiled.state import CACHE_LINE_BYTES, WORD_BYTES, ArrayKind, ListKind, State

WORD = np.dtype("<u8")
Words = NDArray[np.uint64]


class Tables:
    """The arrays that Python's instances share, such as the weights. Each is held once, for all rates."""

    def __init__(self) -> None:
        self._starts: dict[bytes, int] = {}
        self._content = bytearray()

    def place(self, array: np.ndarray) -> int:
        """Its offset in bytes."""
        content = array.tobytes()
        if content not in self._starts:
            self._starts[content] = len(self._content)
            self._content += content + bytes(-len(content) % CACHE_LINE_BYTES)
        return self._starts[content]

    @property
    def words(self) -> Words:
        return np.frombuffer(bytes(self._content), WORD)


@dataclass(frozen=True)
class Image:
    """A pointer's word holds an offset in bytes, from the start of `words` or of the tables."""

    words: Words  # The root state comes first.
    own_pointers: list[int]
    table_pointers: list[int]
    starts: dict[State, int]  # Each state's first word.


def image_of(root: State, twin: State, tables: Tables) -> Image:
    """`twin` was built in the same way. What the two have in common is constant, and goes to `tables`."""
    states = list(_states_of(root))
    shared = {id(_owner(array)) for state in _states_of(twin) for _, array in _fields(state, ArrayKind)}
    starts, length = {}, 0
    for state in states:
        starts[state] = length
        length += len(_words_of(state)) + sum(1 + len(items) for _, items in _fields(state, ListKind))
    arrays = [array for state in states for _, array in _fields(state, ArrayKind)]
    own_arrays = [array for array in arrays if id(_owner(array)) not in shared]
    offsets, end = _place_arrays(own_arrays, WORD_BYTES * length)
    image = Image(np.zeros(-(-end // WORD_BYTES), WORD), [], [], starts)
    for array in own_arrays:
        content = np.frombuffer(array.tobytes(), np.uint8)
        image.words.view(np.uint8)[offsets[id(array)] :][: len(content)] = content
    for state in states:
        _write_state(image, state, offsets, tables)
    return image


def _write_state(image: Image, state: State, offsets: dict[int, int], tables: Tables) -> None:
    def point(word: int, offset: int, pointers: list[int] = image.own_pointers) -> None:
        image.words[word] = offset
        pointers.append(word)

    start, words = image.starts[state], _words_of(state)
    end = start + len(words)
    image.words[start:end] = words
    for word, array in _fields(state, ArrayKind):
        if id(array) in offsets:
            point(start + word, offsets[id(array)])
        else:
            point(start + word, tables.place(array), image.table_pointers)
    for word, member in _fields(state, type):
        point(start + word, WORD_BYTES * image.starts[member])
    for word, items in _fields(state, ListKind):  # Its table follows the state.
        point(start + word, WORD_BYTES * end)
        image.words[end] = len(items)
        for index, item in enumerate(items, end + 1):
            point(index, WORD_BYTES * image.starts[item])
        end += 1 + len(items)


def _place_arrays(arrays: list[np.ndarray], end: int) -> tuple[dict[int, int], int]:
    """Offsets in bytes by each array's id, and the new end. Views of one buffer keep their distances."""
    views: dict[int, list[np.ndarray]] = {}
    # Reserved memory goes last, so that it shares no page with what is always written.
    for array in sorted(arrays, key=lambda array: isinstance(_owner(array), mmap.mmap)):
        views.setdefault(id(_owner(array)), []).append(array)
    offsets = {}
    for group in views.values():
        start, first_address = end + -end % CACHE_LINE_BYTES, min(view.ctypes.data for view in group)
        for view in group:
            offsets[id(view)] = start + view.ctypes.data - first_address
            end = max(end, offsets[id(view)] + view.nbytes)
    return offsets, end


def _owner(array: Any) -> object:
    while getattr(array, "base", None) is not None:
        array = array.base
    return array


def _words_of(state: Any) -> Words:
    return np.frombuffer(state._words, WORD)


def _fields(state: State, kind_class: type) -> Iterator[tuple[int, Any]]:
    """The first word and the value of each array, each list or, for `type`, each state. Some are unset."""
    for name, (word, kind) in state._layout.items():
        if isinstance(kind, kind_class) and name in vars(state):
            yield word, vars(state)[name]


def _states_of(root: State) -> Iterator[State]:
    seen, waiting = set(), [root]
    while waiting:
        if (state := waiting.pop()) not in seen:
            seen.add(state)
            yield state
            members = [member for _, member in _fields(state, type)]
            members += [item for _, items in _fields(state, ListKind) for item in items]
            waiting += reversed(members)
