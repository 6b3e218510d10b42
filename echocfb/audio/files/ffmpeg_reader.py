"""Reads M4A, WebM and their kin through the ffmpeg program."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from echocfb.audio.files.source import Blocks, Source
from echocfb.audio.files.wav_header import OPENING_BYTES, is_wav, read_wav_header
from echocfb.audio.files.wav_reader import wav_source
from echocfb.errors import EchoCfbError

# ffmpeg's demuxer: (opening bytes, what users call it). Naming the demuxer keeps ffmpeg from taking
# a file for a playlist and opening whatever that lists.
CONTAINERS = {
    "mov": (rb"....(ftyp|moov|mdat|wide)", "M4A or MP4"),
    "matroska": (rb"\x1a\x45\xdf\xa3", "WebM or Matroska"),
    "aac": (rb"\xff[\xf0\xf1\xf8\xf9]", "AAC"),
    "asf": (rb"\x30\x26\xb2\x75", "WMA"),
    "amr": (rb"#!AMR", "AMR"),
}


def find_demuxer(opening: bytes) -> str | None:
    matches = (name for name, (magic, _) in CONTAINERS.items() if re.match(magic, opening, re.DOTALL))
    return next(matches, None)


@contextmanager
def open_with_ffmpeg(path: str, demuxer: str, name: str) -> Iterator[Source]:
    program = shutil.which("ffmpeg")
    if program is None:
        raise EchoCfbError(
            f"{name} is {CONTAINERS[demuxer][1]}, which needs ffmpeg: install ffmpeg, "
            f"or convert the file elsewhere with: ffmpeg -i {shlex.quote(name)} converted.wav"
        )
    command = [program, "-v", "error", "-f", demuxer, "-i", f"file:{os.path.abspath(path)}"]
    command += ["-map", "0:a:0", "-c:a", "pcm_f32le", "-f", "wav", "-"]
    with (
        tempfile.TemporaryFile() as complaints,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=complaints) as run,
    ):
        assert run.stdout is not None
        try:
            opening = run.stdout.read(OPENING_BYTES)
            if not is_wav(opening):
                complaints.seek(0)
                reason = re.sub(r"^\[.*?\] ", "", complaints.readline().decode(errors="replace").strip())
                raise EchoCfbError(f"{name} holds no audio that ffmpeg can read: {reason}")
            decoded = wav_source(run.stdout, read_wav_header(opening, run.stdout, name), name)

            def blocks() -> Blocks:
                frames_read = 0
                for block in decoded.blocks():
                    frames_read += len(block)
                    yield block
                if run.wait() or complaints.seek(0, os.SEEK_END):
                    decoded.warn_truncated(frames_read)

            yield replace(decoded, subtype="PCM_16", blocks=blocks)
        finally:
            run.kill()
