"""One call for whole recordings held in memory."""

import logging
from collections.abc import Sequence
from numbers import Real
from typing import Any, overload

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.arrays import array_source
from echocfb.files.debleed.cleaning import MAX_MICS, plan_cleanings
from echocfb.files.formats.sample_formats import quantize
from echocfb.files.source import Blocks
from echocfb.limits import MAX_MIC_CHANNELS, MAX_REFERENCE_CHANNELS
from echocfb.pcm import AnyAudio, Audio, as_frames, in_form_of


def cancel(mic: Audio, reference: AnyAudio, sample_rate: int, **options: Any) -> Audio:
    """Return `mic` without the echo of `reference`: of the same type, shape and timing.

    Where there is no echo the result is `mic`, sample for sample, unless `denoise` is on.

    The two may differ in length and their recorders may have been started apart or paused. If the reference
    holds the local voice, that voice is kept. The `echocfb` logger is warned of that, and of a wrong rate.

    Args:
        mic: A float32, float64 or int16 array of shape (frames,) or (frames, channels), or int16 bytes.
        reference: What the loudspeaker played, in any of those forms.
        sample_rate: Of both, from 8,000 Hz up. Above 48,000 Hz, what is over 24 kHz goes with the echo.
        **options: Keywords of `EchoCanceller`. The channel counts are needed only for bytes.

    Raises:
        EchoCfbError: If an array or a setting is not usable.
    """
    _check_rate(sample_rate)
    mic_frames = _frames(mic, "mic", options.pop("mic_channels", None), MAX_MIC_CHANNELS)
    reference_frames = _frames(
        reference, "reference", options.pop("reference_channels", None), MAX_REFERENCE_CHANNELS
    )
    sources = (
        array_source(mic_frames, "mic", int(sample_rate)),
        array_source(reference_frames, "reference", int(sample_rate)),
    )
    cancellation = AlignedCancellation(*sources, options)
    output = _gathered(cancellation.blocks(), mic_frames)
    for doubt in cancellation.doubts_about_reference():
        logging.getLogger("echocfb").warning(doubt)
    return in_form_of(mic, output)


@overload
def debleed(mics: np.ndarray, sample_rate: int, **options: Any) -> np.ndarray: ...
@overload
def debleed(mics: Sequence[np.ndarray], sample_rate: int, **options: Any) -> list[np.ndarray]: ...
def debleed(mics: np.ndarray | Sequence[np.ndarray], sample_rate: int, **options: Any) -> Any:
    """Return each microphone of one conversation without the others' voices: same type, shape and timing.

    Their gains and lengths may differ, and their recorders may have been started apart. Warnings go to the
    `echocfb` logger.

    Args:
        mics: Two to eight float32, float64 or int16 arrays, each of shape (frames,) or (frames, channels),
            which gives a list. Or one array of shape (frames, microphones), which gives one array.
        sample_rate: Of all, from 8,000 Hz up. Above 48,000 Hz the output holds nothing over 24 kHz.
        **options: Keywords of `EchoCanceller`, but for the channel counts and the delays.

    Raises:
        EchoCfbError: If an array or a setting is not usable.
    """
    _check_rate(sample_rate)
    if isinstance(mics, np.ndarray):
        if mics.ndim != 2 or mics.shape[1] > MAX_MICS:
            raise EchoCfbError(
                f"mics has shape {mics.shape}; give a list, or (frames, 2 to {MAX_MICS} microphones)"
            )
        return np.column_stack(debleed(list(mics.T), sample_rate, **options))
    names = [f"mic {number}" for number in range(1, len(mics) + 1)]
    frames = [_frames(mic, name, None, MAX_MIC_CHANNELS) for mic, name in zip(mics, names, strict=True)]
    sources = [array_source(*named, int(sample_rate)) for named in zip(frames, names, strict=True)]
    outputs = []
    for cleaning, mic, its_frames in zip(plan_cleanings(sources, options), mics, frames, strict=True):
        outputs.append(in_form_of(mic, _gathered(cleaning.blocks(), its_frames)))
        for warning in cleaning.summary().warnings:
            logging.getLogger("echocfb").warning(warning)
    return outputs


def _check_rate(sample_rate: object) -> None:
    if not isinstance(sample_rate, Real) or sample_rate % 1:
        raise EchoCfbError(f"sample_rate must be a whole number, not {sample_rate!r}")


def _gathered(blocks: Blocks, like: np.ndarray) -> np.ndarray:
    output, position = np.empty(like.shape, like.dtype), 0
    for block in blocks:
        part = slice(position, position + len(block))
        output[part] = quantize(block, "PCM_16") if like.dtype.kind == "i" else block
        if like.dtype.itemsize > block.dtype.itemsize:  # what was left alone keeps its precision
            with np.errstate(over="ignore"):
                np.copyto(output[part], like[part], where=block == like[part].astype(block.dtype))
        position += len(block)
    return output


def _frames(audio: object, name: str, channels: int | None, max_channels: int) -> np.ndarray:
    if channels is None:
        channels = audio.shape[1] if isinstance(audio, np.ndarray) and audio.ndim == 2 else 1
    if not 1 <= channels <= max_channels:
        raise EchoCfbError(
            f"{name} has {channels} channels, but the limits are 1 to {max_channels}; "
            "arrays are shaped (frames, channels)"
        )
    return as_frames(audio, channels, name)
