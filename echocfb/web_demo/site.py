"""The files of the demo's page."""

import io
from pathlib import Path
from typing import Any

import soundfile

from echocfb.export.web import web_files
from echocfb.study.evaluation.samples import SAMPLES

PAGE = Path(__file__).with_name("page")
_AUDIO = {
    "voice.wav": "voices/voice1.ogg",
    "mic.wav": "conversation/mic.flac",
    "reference.wav": "conversation/reference.flac",
}


def site_files(options: dict[str, Any]) -> dict[str, bytes]:
    """By name. `options` are EchoCanceller's keywords."""
    package = web_files((), {"mic_channels": 1, "reference_channels": 1} | options)
    files = {f"echocfb/{name}": content for name, content in package.items()}
    files |= {path.name: path.read_bytes() for path in PAGE.iterdir()}
    return files | {name: _as_wav(SAMPLES / path) for name, path in _AUDIO.items()}


def _as_wav(path: Path) -> bytes:
    """Every browser decodes that."""
    soundfile.write(wav := io.BytesIO(), *soundfile.read(path), "PCM_16", format="WAV")
    return wav.getvalue()
