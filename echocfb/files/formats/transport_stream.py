"""Finds audio in an MPEG-TS file that went on under another PID, where FFmpeg did not follow it."""

import re
from collections import Counter

from echocfb.files.formats.joins import marks

# A packet that begins a stretch of audio: its PID, any adaptation field, and the PES start code.
AUDIO_START = re.compile(
    rb"\x47[\x40-\x5f].(?:[\x10-\x1f]|[\x30-\x3f].{1,174}?)\0\0\x01[\xbd\xc0-\xdf]", re.DOTALL
)
BEFORE_BYTES = 8 << 20  # long enough to meet every track of a broadcast
LEAST_STARTS = 3  # fewer may be chance, or the next packets of a track that was followed


def has_new_audio(path: str, stretch: range) -> bool:
    """Whether these bytes hold audio of a PID that those before them do not."""
    starts = _starts_by_pid(path, stretch)
    pids = {pid for pid, count in starts.items() if count >= LEAST_STARTS}
    before = range(max(0, stretch.start - BEFORE_BYTES), stretch.start + 1)
    return bool(pids) and not pids <= _starts_by_pid(path, before).keys()


def _starts_by_pid(path: str, stretch: range) -> Counter[bytes]:
    return Counter(mark[1:3] for _, mark in marks(path, AUDIO_START, stretch.start, stretch.stop))
