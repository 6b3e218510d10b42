"""Notices when the microphone and the reference are one signal, so that there is nothing to cancel.

A copy differs from its original by a gain and by a codec's noise. An echo has been through a room, which
no gain explains: even with no delay, more than half of it is left over.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from echocfb.engine.observers.same_signal import EXACT_SHARE, SameSignalTest, note_leftover
from echocfb.files.resampling import resampled
from echocfb.files.source import LOSSLESS, Blocks, Source, with_second_reading
from echocfb.files.tape import Tape

WINDOW_S = 0.5
CODED_SHARE = 0.25  # of a window, that a gain leaves of a copy: codecs at 12 kbit/s a channel leave 0.2
SILENT_POWER = 1e-8  # -80 dBFS
OWN_SOUND_POWER = 1e-4  # -40 dBFS of something else settles it at once
MAX_PADDING_S = 0.15  # by which two codecs may move the same signal apart
OVERRANGE_LIMIT = 1e3


def same_signal_warning(mic: str, reference: str) -> str:
    return f"{mic} and {reference} are the same signal; the reference has to be what the loudspeaker played"


def watch_for_copy(mic: Source, reference: Source, on_copy: Callable[[bool], None]) -> tuple[Source, Source]:
    """The same two, to be read instead. If they are one signal, `on_copy` is called as the microphone ends.

    It is told whether that is certain. No opening can settle it: the local talker may be yet to speak.
    """
    mic_blocks, mic_twin = with_second_reading(mic)
    reference_blocks, reference_twin = with_second_reading(reference)
    comparison = _compare(mic, mic_twin, reference, reference_twin, on_copy)

    def blocks() -> Blocks:
        frames_given, frames_compared = 0, 0.0
        for block in mic_blocks:
            frames_given += len(block)
            while frames_compared < frames_given:
                frames_compared = next(comparison, np.inf)
            yield block
        for _ in comparison:
            pass

    return replace(mic, blocks=blocks), replace(reference, blocks=lambda: reference_blocks)


def _compare(
    mic: Source,
    mic_blocks: Blocks,
    reference: Source,
    reference_blocks: Blocks,
    on_copy: Callable[[bool], None],
) -> Iterator[float]:
    """Yields the frames compared so far, and ends as soon as the two are known to differ."""
    rate = mic.sample_rate
    heard_tape = Tape(map(_finite, mic_blocks), mic.channels)
    played_tape = Tape(
        resampled(map(_finite, reference_blocks), reference.sample_rate, rate), reference.channels
    )
    window = round(WINDOW_S * rate)
    reach = 0 if mic.codec == reference.codec else round(MAX_PADDING_S * rate)
    if not (mic.origin and reference.origin and mic.origin.path == reference.origin.path):
        reach = 0
    fit = _Fit(mic.channels, reference.channels)
    start = 0
    while heard_tape.frames_from(start, window):
        heard = heard_tape.read(start, window)
        if fit.add(heard, best_aligned(heard, played_tape.read(start - reach, window + 2 * reach))):
            return
        start += window
        heard_tape.forget_before(start)
        played_tape.forget_before(start - reach)
        yield start
    if fit.is_within(CODED_SHARE):
        on_copy(fit.is_within(EXACT_SHARE) or mic.codec != LOSSLESS or reference.codec != LOSSLESS)


class _Fit:
    """Each microphone channel as a weighted sum of the reference's channels."""

    def __init__(self, mic_channels: int, reference_channels: int) -> None:
        self._mic_channels = mic_channels
        self._products = np.zeros((mic_channels + reference_channels,) * 2)
        self._tests = {
            share: [SameSignalTest(left_share=share) for _ in range(mic_channels)]
            for share in (CODED_SHARE, EXACT_SHARE)
        }

    def add(self, heard: np.ndarray, played: np.ndarray) -> bool:
        """Whether the microphone plainly has a sound of its own."""
        both, count = np.hstack([heard, played], dtype=np.float64), self._mic_channels
        self._products += (products := both.T @ both / len(both))
        weights = np.linalg.lstsq(self._products[count:, count:], self._products[count:, :count], rcond=1e-9)[
            0
        ]
        mixes = np.vstack([np.eye(count), -weights])
        powers = np.diag(products)[:count]
        leftovers = np.minimum(np.sum(mixes * (products @ mixes), axis=0), powers)
        for tests in self._tests.values():
            for channel in np.flatnonzero(powers > SILENT_POWER):
                note_leftover(tests[channel], powers[channel], leftovers[channel], 1.0)
        return bool(np.any(leftovers > np.maximum(OWN_SOUND_POWER, powers / 2)))

    def is_within(self, left_share: float) -> bool:
        """For every channel that is not silent, of which there is one."""
        sounding = [test for test in self._tests[left_share] if test.loudest_energy]
        return bool(sounding) and all(test.is_same for test in sounding)


def best_aligned(heard: np.ndarray, played: np.ndarray) -> np.ndarray:
    """The stretch of `played` that is most like `heard`. Either may have channels."""
    spare = len(played) - len(heard)
    if not spare:
        return played
    size = 1 << len(played).bit_length()
    played_sum, heard_sum = (side.reshape(len(side), -1).sum(axis=1) for side in (played, heard))
    spectrum = np.fft.rfft(played_sum, size) * np.fft.rfft(heard_sum, size).conj()
    # Relative to each stretch's energy, or a louder neighbour would beat the copy.
    running = np.concatenate([[0.0], np.cumsum(played_sum.astype(np.float64) ** 2)])
    energies = running[len(heard) :] - running[: spare + 1] + SILENT_POWER * len(heard)
    start = int((np.fft.irfft(spectrum)[: spare + 1] ** 2 / energies).argmax())
    return played[start : start + len(heard)]


def _finite(block: np.ndarray) -> np.ndarray:
    return np.where(np.abs(block) < OVERRANGE_LIMIT, block, np.float32(0))
