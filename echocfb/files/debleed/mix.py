"""Sums the cleaned microphones of a conversation, on the first one's clock."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from echocfb.files.alignment.time_map import Piece
from echocfb.files.debleed.cleaning import Cleaning
from echocfb.files.debleed.links import SAME_ROOM_S, Link
from echocfb.files.formats.writer import create_audio
from echocfb.files.mix.mixdown import as_one_side, write_unclipped
from echocfb.files.resampling import resampled
from echocfb.files.source import BLOCK_FRAMES, Blocks
from echocfb.files.spool import Spool
from echocfb.files.tape import Tape

SAME_CLOCK = Link(1.0, [Piece(-np.inf, np.inf, 0.0)])


def write_mix(path: Path, cleanings: Sequence[Cleaning], cleaned: Sequence[Spool]) -> None:
    """From the earliest start to the latest end. Any warnings join the first microphone's."""
    first, rate = cleanings[0].mic, max(cleaning.mic.sample_rate for cleaning in cleanings)
    channels = 2 if any(spool.columns == 2 for spool in cleaned) else 1
    parts, start_s, end_s = [], 0.0, 0.0
    for index, (cleaning, spool) in enumerate(zip(cleanings, cleaned, strict=True)):
        if any(copy < index for copy in cleaning.talker.copies):
            continue
        mic, link = cleaning.mic, cleanings[0].talker.links.get(index, SAME_CLOCK)
        if index and link is SAME_CLOCK:
            first.warnings.append(f"the mix starts {mic.name} with {first.name}, since they share no sound")
        if (left_out_s := float(np.maximum(-np.diff([p.shift_s for p in link.pieces]), 0).sum())) > 0:
            first.warnings.append(
                f"the mix lacks {left_out_s:.1f} s of {mic.name}, while {first.name} was paused"
            )
        if len(link.pieces) == 1 and link.speed == 1 and abs(link.pieces[0].shift_s) < SAME_ROOM_S:
            link = SAME_CLOCK  # the rest is the sound's way across the room
        its_rate = round(mic.sample_rate * link.speed, 4)
        start_s = min(start_s, link.pieces[0].shift_s)
        end_s = max(end_s, spool.rows_from(0, sys.maxsize) / its_rate + link.pieces[-1].shift_s)
        parts.append((spool, its_rate, link))

    def summed() -> Blocks:
        tracks = []
        for spool, its_rate, link in parts:
            blocks = resampled(map(as_one_side, spool.blocks()), its_rate, rate)
            tracks.append(link.lined_up(Tape(blocks, 2 if spool.columns == 2 else 1), rate, [(-np.inf, 0.0)]))
        for start in range(round(start_s * rate), stop := round(end_s * rate), BLOCK_FRAMES):
            block = np.zeros((min(BLOCK_FRAMES, stop - start), channels), np.float32)
            yield sum((track.read(start, len(block)) for track in tracks), block)

    labels = first.labels.of_channels([])
    with create_audio(path, rate, channels, first.subtype, labels, first.warnings) as write:
        write_unclipped(summed, write, first.warnings)
