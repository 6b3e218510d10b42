"""Recognises the audio formats that users pipe in by mistake, and that would pass for loud raw samples."""

import re

from echocfb.errors import EchoCfbError

TELLING_BYTES = 1 << 13  # They hold three frames of any of the formats below.
OPENINGS = {
    "MP3, or another format with an ID3 tag": rb"ID3[\x02-\x04]\0",
    "FLAC": rb"fLaC",
    "Ogg (Opus or Vorbis)": rb"OggS",
    "MP4 or M4A": rb"\0\0..(ftyp|moov|moof|styp)",
    "WebM or Matroska": rb"\x1aE\xdf\xa3",
    "AIFF": rb"FORM....AIF",
    "AU": rb"\.snd",
    "CAF": rb"caff",
    "Wave64": rb"riff\.\x91",
    "big-endian WAV": rb"RIFX",
    "AVI": rb"RIFF....AVI ",
    "WMA": rb"0&\xb2u",
    "AMR": rb"#!AMR",
    "WavPack": rb"wvpk",
    "FLV": rb"FLV\x01",
    "MPEG-TS": rb"G@[\0\x11].{185}G.{187}G",
}
# Bare frames begin with a sync word that is also an ordinary sample. By FFmpeg's name for the codec.
SYNC_WORDS = {
    "mp3": rb"\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd]",
    "aac": rb"\xff[\xf0\xf1\xf8\xf9]",
    "ac3": rb"\x0bw",
}
CODEC_NAMES = {"mp3": "MP3 or MP2", "aac": "AAC", "ac3": "AC-3"}
FRAMES_IN_A_ROW = 3


def refuse_other_formats(opening: bytes, name: str) -> None:
    found = [title for title, pattern in OPENINGS.items() if re.match(pattern, opening, re.DOTALL)]
    found += [CODEC_NAMES[codec] for codec in SYNC_WORDS if _is_frames_of(codec, opening)]
    if found:
        raise EchoCfbError(f"{name} is {found[0]}, not raw samples or WAV; decode it first, as with ffmpeg")


def _is_frames_of(codec: str, opening: bytes) -> bool:
    if not re.match(SYNC_WORDS[codec], opening) or opening.count(opening[:2]) < FRAMES_IN_A_ROW:
        return False
    import av

    frames = av.CodecContext.create(codec, "r").parse(opening)[:FRAMES_IN_A_ROW]
    return [bytes(frame)[:2] for frame in frames] == [opening[:2]] * FRAMES_IN_A_ROW
