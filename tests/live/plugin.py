"""Builds the PipeWire plug-in for this CPU alone, so that it shares its kernel with the other exports."""

import os

import pytest

from echocfb import EchoCfbError
from echocfb.compiled.targets import best_cpu
from echocfb.export.pipewire import require_tools
from tests.export.programs import export


def require_plugin_tools():
    try:
        require_tools()
    except EchoCfbError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


def export_plugin(folder, flags=""):
    require_plugin_tools()
    return export(folder, f"--host pipewire --cpu {best_cpu()} {flags}")
