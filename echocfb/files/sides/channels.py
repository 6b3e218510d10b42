"""Opens a pair's two sides, which may be chosen tracks and channels of two files or of one."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from echocfb.errors import EchoCfbError
from echocfb.files.formats.reader import open_recording
from echocfb.files.paths import AnyPath, identify
from echocfb.files.sides.sameness import same_signal_warning, watch_for_copy
from echocfb.files.sides.tracks import choose_both, choose_one, listed
from echocfb.files.source import Blocks, Recording, Source
from echocfb.limits import MAX_MIC_CHANNELS, MAX_REFERENCE_CHANNELS

Channels = Sequence[int] | None  # numbered from 1; None for all that the other side does not take


@contextmanager
def open_pair(
    mic_path: AnyPath,
    reference_path: AnyPath | None,
    mic_channels: Channels,
    reference_channels: Channels,
    mic_track: int | None = None,
    reference_track: int | None = None,
) -> Iterator[tuple[Source, Source]]:
    """Without `reference_path`, the microphone's file holds both. Tracks are numbered from 1."""
    with ExitStack() as stack:
        recording = stack.enter_context(open_recording(mic_path))
        is_one_file = reference_path is None or identify(reference_path) == identify(mic_path)
        if reference_path is not None and not is_one_file:
            mic = _open_track(recording, mic_track, "--mic-track")
            other = stack.enter_context(open_recording(reference_path))
            reference = _open_track(other, reference_track, "--reference-track")
        elif _is_in_two_tracks(
            recording, mic_track, reference_track, bool(mic_channels or reference_channels)
        ):
            numbers = choose_both(recording, mic_track, reference_track)
            mic, reference = map(with_audio, recording.open_tracks(numbers))
        else:
            both = _open_track(recording, mic_track, "--mic-track and --reference-track")
            mic_channels, reference_channels = _divide(both, mic_channels, reference_channels)
            mic, reference = _twice(both)
        _check_numbers(mic, mic_channels, "--mic-channel")
        _check_numbers(reference, reference_channels, "--reference-channel")
        mic = select_channels(mic, mic_channels, MAX_MIC_CHANNELS, "--mic-channel")
        reference = select_channels(
            reference, reference_channels, MAX_REFERENCE_CHANNELS, "--reference-channel"
        )
        yield watch_for_copy(mic, reference, partial(_report_copy, mic, reference, recording, is_one_file))


def _is_in_two_tracks(
    recording: Recording, mic: int | None, reference: int | None, has_channels: bool
) -> bool:
    """Otherwise the sides of a file that holds both are channels of one track."""
    if mic is None and reference is None:
        return len(recording.tracks) > 1 and not has_channels
    if mic == reference and not has_channels:
        raise EchoCfbError(
            f"track {mic} cannot be both microphone and reference, unless --reference-channel divides it"
        )
    return mic != reference and (len(recording.tracks) > 1 or max(mic or 1, reference or 1) > 1)


def _open_track(recording: Recording, number: int | None, flag: str) -> Source:
    number, warnings = choose_one(recording, number, flag)
    source = with_audio(recording.open_tracks([number])[0])
    source.warnings += warnings
    return source


def _twice(source: Source) -> tuple[Source, Source]:
    one, other = itertools.tee(source.blocks())
    return replace(source, blocks=lambda: one), replace(source, blocks=lambda: other)


def _report_copy(
    mic: Source, reference: Source, recording: Recording, is_one_file: bool, is_certain: bool
) -> None:
    sides = f"{mic.name} and {reference.name}"
    if not (is_one_file and is_certain):
        mic.warnings.append(same_signal_warning(mic.name, reference.name))
        return
    advice = "the reference has to be what the loudspeaker played, recorded on its own"
    if len(recording.tracks) > 1:
        advice += f"; choose with --mic-track and --reference-track: {listed(recording.tracks)}"
    raise EchoCfbError(f"{sides} are the same signal, and cancelling would erase it: {advice}")


def with_audio(source: Source) -> Source:
    blocks = source.blocks()
    if (first := next(blocks, None)) is None:
        raise EchoCfbError(f"{source.name} holds no audio")
    return replace(source, blocks=lambda: itertools.chain([first], blocks))


def _divide(both: Source, mic: Channels, reference: Channels) -> tuple[Channels, Channels]:
    if both.channels == 1:
        raise EchoCfbError(f"{both.name} has one channel, so it cannot be both microphone and reference")
    if not mic and not reference:
        raise EchoCfbError(
            f"give a reference file, or say which of the {both.channels} channels of {both.name} "
            "is the reference with --reference-channel"
        )
    if set(mic or ()) & set(reference or ()):
        raise EchoCfbError("a channel cannot be both microphone and reference")
    rest = [channel for channel in range(1, both.channels + 1) if channel not in (mic or reference or ())]
    if not rest:
        raise EchoCfbError(
            f"no channel of {both.name} is left for the {'reference' if mic else 'microphone'}"
        )
    return mic or rest, reference or rest


def _check_numbers(source: Source, channels: Channels, flag: str) -> None:
    for channel in channels or ():
        if not 1 <= channel <= source.channels:
            raise EchoCfbError(f"{flag} {channel}: the channels of {source.name} are 1 to {source.channels}")


def select_channels(source: Source, channels: Channels, limit: int, flag: str) -> Source:
    count = len(channels) if channels else source.channels
    if count > limit:
        raise EchoCfbError(
            f"{source.name} gives {count} channels and the limit is {limit}: choose with {flag}"
        )
    if not channels:
        return source
    columns = [channel - 1 for channel in channels]

    def blocks(read: Callable[[], Blocks]) -> Blocks:
        return (block[:, columns] for block in read())

    again = partial(blocks, source.again) if source.again else None
    name = f"{source.name} (channel {','.join(map(str, channels))})"
    labels = source.labels.of_channels(columns)
    chosen = partial(blocks, source.blocks)
    return replace(source, name=name, channels=count, blocks=chosen, again=again, labels=labels)
