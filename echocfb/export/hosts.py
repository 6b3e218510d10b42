"""The hosts that an export can be for. Each one's module is imported only when it is asked for."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Host:
    module: str  # In this package. Its function `MODULE_files` returns the files' contents by name.
    parameters: tuple[str, ...]  # That function's, in order. A flag that is not among them is refused.
    needs_linker: bool = True

    def files(self, arguments: dict[str, Any]) -> dict[str, bytes]:
        """`options` are EchoCanceller's keywords, with both counts of channels."""
        function = getattr(import_module(f"echocfb.export.{self.module}"), f"{self.module}_files")
        return function(*(arguments[name] for name in self.parameters))


HOSTS = {
    "c": Host("library", ("rates", "target", "cpus", "options"), needs_linker=False),
    "web": Host("web", ("rates", "options")),
    "pipewire": Host("pipewire", ("rates", "cpus", "options")),
    "ladspa": Host("ladspa", ("rates", "target", "cpus", "options")),
}
