"""Adaptive filters, the supervisor that mixes them, and the topology that couples them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from echocfb.combination.per_sample.traced import Combination, Trace
    from echocfb.combination.rules import Supervisor, VariableStep

__all__ = ["Combination", "Supervisor", "Trace", "VariableStep"]

_MODULES = {
    "Combination": "per_sample.traced",
    "Supervisor": "rules",
    "Trace": "per_sample.traced",
    "VariableStep": "rules",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing the rules does not import the kernels.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
