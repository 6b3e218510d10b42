"""What a recording says about itself, for its cleaned copy to say too."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from xml.etree import ElementTree

# From version 2 on, `bext` has five values of loudness and peak, and a number that says "not measured".
BEXT_VERSION, BEXT_LOUDNESS, NO_LOUDNESS = slice(346, 348), slice(412, 422), struct.pack("<h", 0x7FFF) * 5
# Their copies in iXML, and ADM's in `axml`. Cut out of the text, so that the rest stays as it was written.
XML_LOUDNESS = re.compile(
    rb"<((?:\w+:)?(?:LOUDNESS|loudnessMetadata|BWF_LOUDNESS_\w+|BWF_MAX_\w+))(?:\s[^>]*)?(?<!/)>.*?</\1>",
    re.DOTALL,
)


class Chunk(NamedTuple):
    name: bytes
    body: bytes


@dataclass(frozen=True)
class Labels:
    """A WAV file's are its chunks. Any other's are read from `path`, when an output is made."""

    path: str | None = None
    wav_chunks: tuple[Chunk, ...] = ()
    channel_mask: int = 0  # a bit for each channel's loudspeaker, as in WAV; zero if they have none
    wav_rate: int = 48_000  # at which the chunks' markers count samples
    wav_frames: int = 0

    def of_channels(self, columns: Sequence[int]) -> "Labels":
        """For those channels alone, counted from 0. One or two are plain mono or stereo."""
        bits = [1 << place for place in range(32) if self.channel_mask >> place & 1]
        has_mask = len(columns) > 2 and list(columns) == sorted(set(columns)) and max(columns) < len(bits)
        chunks = tuple(
            Chunk(name, _ixml_of_channels(body, columns) if name == b"iXML" else body)
            for name, body in self.wav_chunks
        )
        mask = sum(bits[column] for column in columns) if has_mask else 0
        return replace(self, wav_chunks=chunks, channel_mask=mask)


def without_loudness(chunk: Chunk) -> Chunk:
    """What was measured of a recording is not true of its cleaned copy."""
    name, body = chunk
    if (
        name == b"bext"
        and len(body) >= BEXT_LOUDNESS.stop
        and int.from_bytes(body[BEXT_VERSION], "little") >= 2
    ):
        return Chunk(name, body[: BEXT_LOUDNESS.start] + NO_LOUDNESS + body[BEXT_LOUDNESS.stop :])
    return Chunk(name, XML_LOUDNESS.sub(b"", body)) if name in (b"iXML", b"axml") else chunk


def _ixml_of_channels(ixml: bytes, columns: Sequence[int]) -> bytes:
    """Editors name the channels by this list, and would call the microphone by the reference's name."""
    try:
        root = ElementTree.fromstring(ixml.rstrip(b"\0"))
    except (ElementTree.ParseError, LookupError, ValueError):  # the last two for an unknown encoding
        return ixml
    if (tracks := root.find("TRACK_LIST")) is None:
        return ixml
    places = {column + 1: place for place, column in enumerate(columns, 1)}
    for track in tracks.findall("TRACK"):
        index = track.find("INTERLEAVE_INDEX")
        if index is not None and (text := (index.text or "").strip()).isdecimal():
            if int(text) in places:
                index.text = str(places[int(text)])
            else:
                tracks.remove(track)
    if (count := tracks.find("TRACK_COUNT")) is not None:
        count.text = str(len(tracks.findall("TRACK")))
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)
