"""Finds the files inside a file that was joined with `cat`.

Each has to be decoded on its own. FFmpeg reads on through a join, but keeps the encoders' padding there,
which would make the rest up to 0.1 s late, and it stops if the codec or the channels change.
"""

import os
import re
from collections.abc import Iterator
from itertools import pairwise

SCAN_BYTES = 1 << 20
MARK_BYTES = 188  # no mark is longer

OGG_FIRST_PAGE = re.compile(rb"OggS\0\x02\0{8}")
OGG_FIRST_PAGES_BYTES = 400  # a file of several streams opens with one short page for each
OGG_PAGE_HEADER_BYTES = 27  # the last of them counts the sizes that follow
MAX_OGG_PAGE_BYTES = 65_307
OGG_LAST_PAGE_FLAG = 4
FLAC_HEADER = re.compile(rb"fLaC[\0\x80]\0\0\x22")
ID3_TAG = re.compile(rb"ID3[\x02-\x04]\0.[\0-\x7f]{4}(?:[A-Z][A-Z0-9]{2}|\0\0\0)", re.DOTALL)
APE_TAG = re.compile(rb"APETAGEX\xd0\x07\0\0.{11}[\xa0\xe0]", re.DOTALL)
# The silent frame in which an MP3 encoder states its length and padding.
XING_FRAME = re.compile(
    rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb].{4}\0{7,32}(?:Xing|Info)\0\0\0(?P<fields>.{9})", re.DOTALL
)


def find_parts(path: str, demuxer: str) -> list[range]:
    """The byte ranges to decode, or none for a format whose joins are not known."""
    size = os.path.getsize(path)
    if demuxer == "mp3":
        return _mp3_parts(path, size)
    if demuxer == "flac":
        starts = [start for start, _ in _marks(path, FLAC_HEADER)]
    elif demuxer == "ogg":
        pages = [-size, *(start for start, _ in _marks(path, OGG_FIRST_PAGE))]
        starts = [start for before, start in pairwise(pages) if start - before > OGG_FIRST_PAGES_BYTES]
    else:
        return []
    return [range(*ends) for ends in pairwise([0, *starts[1:], size])]


def is_cut_short_mp3(path: str, part: range) -> bool:
    """Whether the part has fewer bytes than its encoder wrote."""
    frame = XING_FRAME.match(read_at(path, part.start, MARK_BYTES))
    if frame is None or frame["fields"][0] & 3 != 3:  # the frame count and the byte count are optional
        return False
    return int.from_bytes(frame["fields"][5:], "big") > len(part)


def is_cut_short_ogg(path: str, part: range) -> bool:
    """Whether the part lacks a whole page that is marked as its last."""
    start = max(part.start, part.stop - MAX_OGG_PAGE_BYTES)
    tail = read_at(path, start, part.stop - start)
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < OGG_PAGE_HEADER_BYTES or not page[5] & OGG_LAST_PAGE_FLAG:
        return True
    body_start = OGG_PAGE_HEADER_BYTES + page[OGG_PAGE_HEADER_BYTES - 1]
    return len(page) < body_start + sum(page[OGG_PAGE_HEADER_BYTES:body_start])


def holds_another_file(path: str, after_byte: int) -> bool:
    """Whether the file's own opening comes again, past what was read."""
    opening = re.compile(re.escape(read_at(path, 0, 16)))
    return any(_marks(path, opening, max(after_byte, 1)))


def read_at(path: str, start: int, count: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(count)


def _mp3_parts(path: str, size: int) -> list[range]:
    """Tags are left out, because the picture in one can pass for audio."""
    cuts = [(start, 0) for start, _ in _marks(path, XING_FRAME)]
    for start, mark in _marks(path, ID3_TAG):
        cuts.append((start, 10 + sum(byte << 7 * place for place, byte in enumerate(mark[9:5:-1]))))
    cuts += [(start, 32 + int.from_bytes(mark[12:16], "little")) for start, mark in _marks(path, APE_TAG)]
    parts, position = [], 0
    for start, tag_bytes in sorted(cuts):
        if start >= position:
            parts.append(range(position, start))
            position = start + tag_bytes
    return [part for part in (*parts, range(position, size)) if part]


def _marks(path: str, pattern: re.Pattern[bytes], first_byte: int = 0) -> Iterator[tuple[int, bytes]]:
    for offset in range(first_byte, os.path.getsize(path), SCAN_BYTES):
        for match in pattern.finditer(read_at(path, offset, SCAN_BYTES + MARK_BYTES)):
            if match.start() < SCAN_BYTES:
                yield offset + match.start(), match[0]
