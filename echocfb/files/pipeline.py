"""From the input files to one output file."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from echocfb.files.aligned import AlignedCancellation, Tap, Watch
from echocfb.files.formats.writer import create_mixed_output, create_output, is_in_place, stored_subtype
from echocfb.files.mix.mixdown import Mixdown
from echocfb.files.paths import AnyPath, identify, refuse_overwrite
from echocfb.files.removed import create_removed
from echocfb.files.sides.channels import Channels, open_pair
from echocfb.files.source import Blocks, Source, Write, with_second_reading
from echocfb.files.summary import Summary

Progress = Callable[[float, float | None], None]  # seconds of audio done, and in all if that is known
Cleaned = Callable[[AlignedCancellation, Write], Blocks]  # the blocks, each written on its way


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
    mix: bool = False,
    removed_path: AnyPath | None = None,
    on_progress: Progress | None = None,
    tap: Tap | None = None,
    watch: Watch | None = None,
) -> Summary:
    """`options` are EchoCanceller keywords. Without `reference_path`, the microphone's file holds both."""
    refuse_overwrite([output_path, *filter(None, [removed_path])], [mic_path, reference_path or mic_path])
    with ExitStack() as stack:
        mic, reference = stack.enter_context(
            open_pair(mic_path, reference_path, mic_channels, reference_channels, mic_track, reference_track)
        )
        removed = None
        if removed_path:
            blocks, again = with_second_reading(mic)
            mic = replace(mic, blocks=lambda: blocks)
            subtype = None if mix else stored_subtype(output_path, mic.subtype)
            removed = stack.enter_context(create_removed(removed_path, mic, again, subtype))
        cleaned = partial(_cleaned, mic=mic, removed=removed, on_progress=on_progress)
        cancellation = partial(AlignedCancellation, mic, options=options or {}, tap=tap, watch=watch)
        if mix:
            is_one_file = reference_path is None or identify(reference_path) == identify(mic_path)
            mixdown = Mixdown(mic, reference, is_one_file=is_one_file)
            with create_mixed_output(output_path, mic, mixdown.channels) as writes:
                summary = _mix(cancellation(mixdown.reference), cleaned, mixdown, writes)
                summary = replace(summary, duration_s=mixdown.frames / mic.sample_rate)
        else:
            with create_output(output_path, mic) as write:
                summary = _cancel(cancellation(reference), cleaned, write)
                if is_in_place(output_path, mic) and summary.delay_ms is not None:
                    from echocfb.files.mix.echoing_track import warn_of_echoing_track

                    warn_of_echoing_track(mic, reference, os.fspath(output_path))
    # Finishing the output may have added some.
    return replace(summary, warnings=tuple(dict.fromkeys([*summary.warnings, *mic.warnings])))


def _cancel(cancellation: AlignedCancellation, cleaned: Cleaned, write: Write) -> Summary:
    """A function of its own, so that the audio it holds is let go before the output is finished."""
    for _ in cleaned(cancellation, write):
        pass
    return cancellation.summary()


def _mix(
    cancellation: AlignedCancellation, cleaned: Cleaned, mixdown: Mixdown, writes: Sequence[Write]
) -> Summary:
    write_cleaned, write_mix = writes
    mixdown.take(cleaned(cancellation, write_cleaned))
    mixdown.write(cancellation.timing(), write_mix)
    return replace(cancellation.summary(), channels=mixdown.channels)


def _cleaned(
    cancellation: AlignedCancellation,
    write: Write,
    *,
    mic: Source,
    removed: Write | None,
    on_progress: Progress | None,
) -> Blocks:
    total_s = mic.frames / mic.sample_rate if mic.frames else None
    frames_done = 0
    for block in cancellation.blocks():
        write(block)
        if removed:
            removed(block)
        frames_done += len(block)
        if on_progress:
            on_progress(frames_done / mic.sample_rate, total_s)
        yield block
