"""What Python and the compiler must agree on: the width of lanes, and the kinds of a state's fields."""

from typing import NamedTuple

import numpy as np

LANES, HALF_LANES = 16, 8


class ArrayKind(NamedTuple):
    """It takes a word for its data, and one for each dimension."""

    dtype: np.dtype
    dimensions: int
    last_extents: tuple[int, ...]


class ListKind(NamedTuple):
    """It takes a word, which points to a length followed by that many states."""

    item: type


Kind = ArrayKind | ListKind | type
