"""What numba and LLVM take lanes for."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import models, register_model

from echocfb.compiled.layout import HALF_LANES, LANES

# From an operation's argument types to its signature and the function that builds it.
Definition = Callable[..., tuple[Any, Callable[..., Any]]]

VECTOR = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class LanesType(types.Type):
    def __init__(self, planes: int, count: int) -> None:
        self.planes, self.count, self.vector = planes, count, ir.VectorType(ir.FloatType(), count)
        super().__init__(f"{count} {'real' if planes == 1 else 'complex'} lanes")


class WordsType(types.Type):
    """In each lane, a pair of 16-bit integers or a sum of their products."""


REAL, COMPLEX, HALF = LanesType(1, LANES), LanesType(2, LANES), LanesType(1, HALF_LANES)
WORDS = WordsType("integer lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        held_as = kind.vector if kind.planes == 1 else ir.LiteralStructType([kind.vector] * 2)
        super().__init__(manager, kind, held_as)


@register_model(WordsType)
class _WordsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: WordsType) -> None:
        super().__init__(manager, kind, INTEGERS)


def shuffle(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    """The second vector's lanes are numbered on from the first one's."""
    mask = list(places)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(mask))(mask))


def repeated(builder: Any, scalar: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * count)
