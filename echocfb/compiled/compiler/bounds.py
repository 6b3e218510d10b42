"""What a build with NUMBA_BOUNDSCHECK=1 adds to numba's own checks: our accesses, and the culprit's name."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

TEXT = cgutils.voidptr_t


def check_span(context: Any, builder: Any, first: Any, count: int, length: Any) -> None:
    """That `count` elements from `first` on lie within `length`."""
    if context.enable_boundscheck:
        for index in (first, builder.add(first, first.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, length)


def blame_if_failed(context: Any, builder: Any, status: Any, function: Callable[..., Any]) -> None:
    """A failure passes through every caller. The first to see it names the routine that it came from."""
    if not context.enable_boundscheck:
        return
    with cgutils.if_unlikely(builder, status.is_error):
        culprit = _culprit(builder.module)
        name = context.insert_const_string(builder.module, f"{function.__module__}.{function.__name__}")
        known = builder.load(culprit)
        builder.store(builder.select(cgutils.is_null(builder, known), name, known), culprit)


def take_culprit(builder: Any) -> Any:
    """The name, or null. It is forgotten for the next call."""
    name = builder.load(_culprit(builder.module))
    builder.store(TEXT(None), _culprit(builder.module))
    return name


def _culprit(module: ir.Module) -> Any:
    if "culprit" not in module.globals:
        culprit = ir.GlobalVariable(module, TEXT, "culprit")
        culprit.linkage, culprit.initializer = "linkonce_odr", TEXT(None)
    return module.globals["culprit"]
