"""From two input files to one output file."""

from collections.abc import Callable, Mapping
from typing import Any

from echocfb.audio.files.aligned import AlignedCancellation, Tap
from echocfb.audio.files.channels import Channels, open_pair
from echocfb.audio.files.paths import AnyPath, refuse_overwrite
from echocfb.audio.files.summary import Summary
from echocfb.audio.files.writer import create_audio

Progress = Callable[[float, float | None], None]  # seconds of audio done, and in all if that is known


def cancel_files(
    mic_path: AnyPath,
    reference_path: AnyPath | None,
    output_path: AnyPath,
    *,
    options: Mapping[str, Any] | None = None,
    mic_channels: Channels = None,
    reference_channels: Channels = None,
    on_progress: Progress | None = None,
    tap: Tap | None = None,
) -> Summary:
    """`options` are EchoCanceller keywords. Without `reference_path`, the microphone's file holds both."""
    refuse_overwrite([output_path], [mic_path, reference_path or mic_path])
    with (
        open_pair(mic_path, reference_path, mic_channels, reference_channels) as (mic, reference),
        create_audio(output_path, mic.sample_rate, mic.channels, mic.subtype) as write,
    ):
        cancellation = AlignedCancellation(mic, reference, options or {}, tap)
        total_s = mic.frames / mic.sample_rate if mic.frames else None
        frames_done = 0
        for block in cancellation.blocks():
            write(block)
            frames_done += len(block)
            if on_progress:
                on_progress(frames_done / mic.sample_rate, total_s)
    return cancellation.summary()
