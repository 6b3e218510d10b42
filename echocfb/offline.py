"""One call for whole recordings held in memory."""

import logging
from numbers import Real
from typing import Any

import numpy as np

from echocfb.errors import EchoCfbError
from echocfb.files.aligned import AlignedCancellation
from echocfb.files.arrays import array_source
from echocfb.files.formats.sample_formats import quantize
from echocfb.limits import MAX_MIC_CHANNELS, MAX_REFERENCE_CHANNELS
from echocfb.pcm import AnyAudio, Audio, as_frames, in_form_of


def cancel(mic: Audio, reference: AnyAudio, sample_rate: int, **options: Any) -> Audio:
    """Return `mic` without the echo of `reference`: of the same type, shape and timing.

    The two may differ in length and their recorders may have been started apart or paused. If the reference
    holds the local voice, that voice is kept. The `echocfb` logger is warned of that, and of a wrong rate.

    Args:
        mic: A float32, float64 or int16 array of shape (frames,) or (frames, channels), or int16 bytes.
        reference: What the loudspeaker played, in any of those forms.
        sample_rate: Of both, from 8,000 Hz up. Above 48,000 Hz the output holds nothing over 24 kHz.
        **options: Keywords of `EchoCanceller`. The channel counts are needed only for bytes.

    Raises:
        EchoCfbError: If an array or a setting is not usable.
    """
    if not isinstance(sample_rate, Real) or sample_rate % 1:
        raise EchoCfbError(f"sample_rate must be a whole number, not {sample_rate!r}")
    mic_frames = _frames(mic, "mic", options.pop("mic_channels", None), MAX_MIC_CHANNELS)
    reference_frames = _frames(
        reference, "reference", options.pop("reference_channels", None), MAX_REFERENCE_CHANNELS
    )
    sources = (
        array_source(mic_frames, "mic", int(sample_rate)),
        array_source(reference_frames, "reference", int(sample_rate)),
    )
    output = np.empty(mic_frames.shape, mic_frames.dtype)
    position = 0
    cancellation = AlignedCancellation(*sources, options)
    for block in cancellation.blocks():
        output[position : position + len(block)] = (
            quantize(block, "PCM_16") if output.dtype.kind == "i" else block
        )
        position += len(block)
    for doubt in cancellation.doubts_about_reference():
        logging.getLogger("echocfb").warning(doubt)
    return in_form_of(mic, output)


def _frames(audio: object, name: str, channels: int | None, max_channels: int) -> np.ndarray:
    if channels is None:
        channels = audio.shape[1] if isinstance(audio, np.ndarray) and audio.ndim == 2 else 1
    if not 1 <= channels <= max_channels:
        raise EchoCfbError(
            f"{name} has {channels} channels, but the limits are 1 to {max_channels}; "
            "arrays are shaped (frames, channels)"
        )
    return as_frames(audio, channels, name)
