"""From the input files to one output file."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from echocfb.files.aligned import AlignedCancellation, Tap
from echocfb.files.formats.writer import create_output
from echocfb.files.paths import AnyPath, refuse_overwrite
from echocfb.files.sides.channels import Channels, open_pair
from echocfb.files.source import Source
from echocfb.files.summary import Summary

Progress = Callable[[float, float | None], None]  # seconds of audio done, and in all if that is known


def cancel_files(
    mic_path: AnyPath,
    reference_path: AnyPath | None,
    output_path: AnyPath,
    *,
    options: Mapping[str, Any] | None = None,
    mic_channels: Channels = None,
    reference_channels: Channels = None,
    mic_track: int | None = None,
    reference_track: int | None = None,
    on_progress: Progress | None = None,
    tap: Tap | None = None,
) -> Summary:
    """`options` are EchoCanceller keywords. Without `reference_path`, the microphone's file holds both."""
    refuse_overwrite([output_path], [mic_path, reference_path or mic_path])
    with (
        open_pair(
            mic_path, reference_path, mic_channels, reference_channels, mic_track, reference_track
        ) as pair,
        create_output(output_path, pair[0]) as write,
    ):
        summary = _cancel(AlignedCancellation(*pair, options or {}, tap), pair[0], write, on_progress)
    # Finishing the output may have added some.
    return replace(summary, warnings=tuple(dict.fromkeys([*summary.warnings, *pair[0].warnings])))


def _cancel(
    cancellation: AlignedCancellation,
    mic: Source,
    write: Callable[[np.ndarray], None],
    on_progress: Progress | None,
) -> Summary:
    """A function of its own, so that the audio it holds is let go before the output is finished."""
    total_s = mic.frames / mic.sample_rate if mic.frames else None
    frames_done = 0
    for block in cancellation.blocks():
        write(block)
        frames_done += len(block)
        if on_progress:
            on_progress(frames_done / mic.sample_rate, total_s)
    return cancellation.summary()
