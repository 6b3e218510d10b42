"""Writes the input less the output, so that a user can hear whether any of their voice went."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from echocfb.files.formats.sample_formats import WAV_CODINGS, decode, encode
from echocfb.files.formats.writer import create_audio
from echocfb.files.paths import AnyPath
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Blocks, Source, Write
from echocfb.files.tape import Tape


@contextmanager
def create_removed(
    path: AnyPath, mic: Source, reading: Blocks, output_subtype: str | None
) -> Iterator[Write]:
    """Yield a function to give the output's blocks to. `reading` is one of `mic` that nothing else uses.

    The output is first rounded as its own file rounds it, so that the two files add up to the input.
    """
    tape, position = Tape(sanitised(mic, reading), mic.channels), 0
    subtype = "PCM_U8" if output_subtype == "PCM_S8" else output_subtype  # the same levels

    def write_difference(output: np.ndarray) -> None:
        nonlocal position
        if subtype in WAV_CODINGS:
            output = decode(encode(output, subtype), subtype, mic.channels)
        write(tape.read(position, len(output)) - output)
        position += len(output)
        tape.forget_before(position)

    # Float where the format has it, since a difference can pass full scale.
    with create_audio(path, mic.sample_rate, mic.channels, "FLOAT", warnings=mic.warnings) as write:
        yield write_difference
