"""Notices that the track which a video plays is the recorder's own mix, with the raw microphone in it."""

from collections.abc import Iterator

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.formats.media.container import default_track_number
from echocfb.files.formats.reader import open_recording
from echocfb.files.resampling import resampled
from echocfb.files.sanitising import sanitised
from echocfb.files.sides.sameness import MAX_PADDING_S, best_aligned
from echocfb.files.sides.tracks import listed
from echocfb.files.source import Source
from echocfb.files.tape import Tape

RATE = 8000
WINDOW, REACH = 2 * RATE, round(MAX_PADDING_S * RATE)
MAX_LISTEN_S = 1800
SILENT_POWER = 1e-8  # -80 dBFS
# A copy of the microphone explains nearly all that the reference does not. Through a room, it is under half.
COPY_SHARE = 0.7
TELLING_WINDOWS, ENOUGH_WINDOWS = 2, 30


def warn_of_echoing_track(mic: Source, reference: Source, output_name: str) -> None:
    """For a video output that is `mic`'s recording with its track replaced. The warning joins `mic`'s."""
    assert mic.origin is not None
    path = mic.origin.path
    sides = [
        side.origin.track.number for side in (mic, reference) if side.origin and side.origin.path == path
    ]
    if (default := default_track_number(path)) in sides:
        return
    try:
        with open_recording(path) as recording:
            if not _holds_copy(*map(_windows, recording.open_tracks([default, *sides]))):
                return
    except EchoCfbError:  # a track that cannot be decoded is copied all the same
        return
    mic.warnings.append(
        f"the track that {output_name} plays by default still echoes, as it holds the microphone as it was "
        f"recorded: {listed([recording.tracks[default - 1]])}; give --mix for a clean one"
    )


def _windows(source: Source) -> Iterator[np.ndarray]:
    """In mono, each with `REACH` more on both sides."""
    mono = (block.mean(axis=1, keepdims=True) for block in sanitised(source, source.blocks()))
    tape = Tape(resampled(mono, source.sample_rate, RATE), 1)
    for start in range(0, MAX_LISTEN_S * RATE, WINDOW):
        if not tape.frames_from(start, 1):
            return
        yield tape.read(start - REACH, WINDOW + 2 * REACH)[:, 0].astype(np.float64)
        tape.forget_before(start)


def _holds_copy(
    track: Iterator[np.ndarray], mic: Iterator[np.ndarray], *reference: Iterator[np.ndarray]
) -> bool:
    copies = windows = 0
    for mixed, heard, *played in zip(track, mic, *reference, strict=False):
        if np.mean(heard**2) < SILENT_POWER:
            continue
        mixed = mixed[REACH:-REACH]
        others = [best_aligned(mixed, side) for side in played]
        rest = _unexplained(mixed, others)
        if np.mean(rest**2) > SILENT_POWER:
            left = _unexplained(mixed, [*others, best_aligned(rest, heard)])
            copies += left @ left < (1 - COPY_SHARE) * (rest @ rest)
            windows += 1
        if copies >= TELLING_WINDOWS or windows >= ENOUGH_WINDOWS:
            break
    return bool(copies >= min(TELLING_WINDOWS, max(windows, 1)))


def _unexplained(window: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    if not parts:
        return window
    columns = np.column_stack(parts)
    return window - columns @ np.linalg.lstsq(columns, window, rcond=None)[0]
