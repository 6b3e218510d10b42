"""Says so when an agent speaks and its voice does not reach the canceller, which then removes nothing."""

from collections.abc import Callable

# Longer than any transport holds audio back, and shorter than a greeting.
PATIENCE_S = 0.5


class MissingReference:
    """Warns once, through the framework's own kind of log."""

    def __init__(self, release: str, log: Callable[[str], None]) -> None:
        self.has_arrived = False
        self._release, self._log, self._has_warned = release, log, False

    def warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._log(f"echocfb on {self._release}: {cause}")
