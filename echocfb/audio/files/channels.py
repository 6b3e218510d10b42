"""Opens a pair's two sides, which may be chosen channels of two files or of one."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from echocfb.audio.files.paths import AnyPath, identify
from echocfb.audio.files.reader import open_audio
from echocfb.audio.files.source import Blocks, Source
from echocfb.errors import EchoCfbError
from echocfb.limits import MAX_MIC_CHANNELS, MAX_REFERENCE_CHANNELS

Channels = Sequence[int] | None  # numbered from 1; None for all that the other side does not take


@contextmanager
def open_pair(
    mic_path: AnyPath, reference_path: AnyPath | None, mic_channels: Channels, reference_channels: Channels
) -> Iterator[tuple[Source, Source]]:
    """Without `reference_path`, the microphone's file holds both."""
    with ExitStack() as stack:
        mic = _with_audio(stack.enter_context(open_audio(mic_path)))
        if reference_path is None or identify(reference_path) == identify(mic_path):
            mic_channels, reference_channels = _divide(mic, mic_channels, reference_channels)
            mic_blocks, reference_blocks = itertools.tee(mic.blocks())
            mic, reference = (
                replace(mic, blocks=lambda: mic_blocks),
                replace(mic, blocks=lambda: reference_blocks),
            )
        else:
            reference = _with_audio(stack.enter_context(open_audio(reference_path)))
        _check_numbers(mic, mic_channels, "--mic-channel")
        _check_numbers(reference, reference_channels, "--reference-channel")
        yield (
            _select(mic, mic_channels, MAX_MIC_CHANNELS, "--mic-channel"),
            _select(reference, reference_channels, MAX_REFERENCE_CHANNELS, "--reference-channel"),
        )


def _with_audio(source: Source) -> Source:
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


def _select(source: Source, channels: Channels, limit: int, flag: str) -> Source:
    count = len(channels) if channels else source.channels
    if count > limit:
        raise EchoCfbError(
            f"{source.name} gives {count} channels and the limit is {limit}: choose with {flag}"
        )
    if not channels:
        return source
    columns = [channel - 1 for channel in channels]

    def blocks() -> Blocks:
        return (block[:, columns] for block in source.blocks())

    name = f"{source.name} (channel {','.join(map(str, channels))})"
    return replace(source, name=name, channels=count, blocks=blocks)
