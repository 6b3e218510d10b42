"""A streaming acoustic echo canceller built on a combination of adaptive filters."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from echocfb.errors import EchoCfbError

if TYPE_CHECKING:
    from echocfb.canceller import EchoCanceller
    from echocfb.offline import cancel, debleed
    from echocfb.outputs import Outputs
    from echocfb.push_canceller.canceller import PushCanceller
    from echocfb.stats import Stats

__all__ = ["EchoCanceller", "EchoCfbError", "Outputs", "PushCanceller", "Stats", "cancel", "debleed"]

# Loaded on first use, so that `echocfb --help` does not wait for numpy.
_HOME_MODULES = {
    "EchoCanceller": "echocfb.canceller",
    "Outputs": "echocfb.outputs",
    "Stats": "echocfb.stats",
    "PushCanceller": "echocfb.push_canceller.canceller",
    "cancel": "echocfb.offline",
    "debleed": "echocfb.offline",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME_MODULES:
        raise AttributeError(f"module 'echocfb' has no attribute {name!r}")
    return getattr(import_module(_HOME_MODULES[name]), name)
