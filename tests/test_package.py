"""The public names, and the direction of imports."""

import re
from pathlib import Path

import echocfb

PACKAGE = Path(echocfb.__file__).parent
# Each part may import those in its own row and below.
LAYERS = [
    {"cli", "integrations", "__main__"},
    {"offline", "theory"},
    {"live", "study", "stream", "export"},
    {"files"},
    {"push_canceller", "canceller"},
    {"engine"},
    {"suppression"},
    {"alignment", "combination"},
    {"dsp"},
    {"compiled", "settings", "pcm", "stats", "limits", "errors"},
]


def test_the_public_names_all_exist():
    assert all(getattr(echocfb, name).__doc__ for name in echocfb.__all__)


def test_imports_point_one_way():
    layer_of = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for imported in re.findall(r"from echocfb\.(\w+)", path.read_text()) if part != "__init__" else ():
            assert layer_of[imported] >= layer_of[part], f"{path} imports {imported}"
