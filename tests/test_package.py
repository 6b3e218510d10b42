"""The public names, and the direction of imports."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import echocfb

PACKAGE = Path(echocfb.__file__).parent
# Each part may import those in its own row and below.
LAYERS = [
    {"cli", "integrations", "__main__"},
    {"offline", "theory", "web_demo"},
    {"live", "study", "stream", "export"},
    {"files"},
    {"push_canceller", "canceller"},
    {"core"},
    {"engine"},
    {"suppression"},
    {"alignment", "combination"},
    {"dsp"},
    {"compiled", "settings", "pcm", "stats", "outputs", "limits", "errors"},
]


def test_the_public_names_all_exist():
    assert all(getattr(echocfb, name).__doc__ for name in echocfb.__all__)


def test_imports_point_one_way():
    layer_of = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for imported in re.findall(r"from echocfb\.(\w+)", path.read_text()) if part != "__init__" else ():
            assert layer_of[imported] >= layer_of[part], f"{path} imports {imported}"


def imported_modules(path, modules):
    """Wherever the import stands, in a function too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)


@pytest.mark.parametrize("folder", [PACKAGE, Path(__file__).parents[1] / "tools"], ids=["echocfb", "tools"])
def test_no_modules_import_each_other_in_a_circle(folder):
    paths = {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in folder.rglob("*.py")
    }
    assert paths
    imports = {module: set(imported_modules(path, paths)) for module, path in paths.items()}
    TopologicalSorter(imports).prepare()  # raises CycleError, which names the circle
