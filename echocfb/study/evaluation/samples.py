"""Where the bundled audio is."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]

# A wheel carries the folder inside the package; a checkout keeps it beside the package.
SAMPLES = _PACKAGE / "samples" if (_PACKAGE / "samples").is_dir() else _PACKAGE.parent / "samples"
