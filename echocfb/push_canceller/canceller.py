"""The API for programs that hold the microphone and the reference in different threads."""

import math
from copy import deepcopy
from numbers import Real
from threading import Lock
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.dsp.rate_converter import RateConverter
from echocfb.errors import EchoCfbError
from echocfb.limits import MIN_SAMPLE_RATE
from echocfb.pcm import AnyAudio, Audio, as_frames, to_float32
from echocfb.push_canceller.reference_queue import ReferenceQueue
from echocfb.stats import Stats

MAX_REFERENCE_RATE = 192_000
MAX_QUEUED_S = 600  # longer than any utterance; more means that nothing is calling `process`


class PushCanceller:
    """An `EchoCanceller` whose reference is pushed separately, at its own rate and ahead of time.

    Push audio when you hand it to the loudspeaker. It waits in a queue, and each call of `process` takes
    as much of it as the microphone block lasts. Any thread may call any method. A canceller can be pickled
    in mid-stream, for the same version of echocfb. The pickle holds audio: about the last half second of the
    raw microphone, plus `mic_delay_ms`, and the reference.

    Args:
        sample_rate: Of the microphone and the output.
        reference_rate: Of the pushed audio, from 8,000 to 192,000 Hz. By default, `sample_rate`.
        **options: The keywords of `EchoCanceller`, among them `reference_channels`.

    Raises:
        EchoCfbError: If a setting is out of range.
    """

    def __init__(self, sample_rate: int, *, reference_rate: int | None = None, **options: Any) -> None:
        self._canceller = canceller = EchoCanceller(sample_rate, **options)
        rate = canceller.sample_rate if reference_rate is None else reference_rate
        if not isinstance(rate, int | np.integer) or not MIN_SAMPLE_RATE <= rate <= MAX_REFERENCE_RATE:
            raise EchoCfbError(
                f"reference_rate must be an integer from {MIN_SAMPLE_RATE} to {MAX_REFERENCE_RATE}, "
                f"not {rate!r}"
            )
        self._reference_rate = int(rate)
        self._converter = RateConverter(int(rate), canceller.sample_rate, canceller.reference_channels)
        self._queue = ReferenceQueue(canceller.reference_channels)
        self._make_locks()

    def _make_locks(self) -> None:
        # Taken in this order. The two sides share only the last, so a long push never holds `process` up.
        self._push_lock, self._process_lock, self._queue_lock = Lock(), Lock(), Lock()

    @property
    def latency_samples(self) -> int:
        """How far the output lags the microphone."""
        return self._canceller.latency_samples

    @property
    def stats(self) -> Stats:
        with self._process_lock:
            return self._canceller.stats

    @property
    def queued_ms(self) -> float:
        """How much of the pushed audio `process` has yet to take."""
        return 1000 * self._queue.frames / self._canceller.sample_rate

    def push_reference(self, reference: AnyAudio) -> None:
        """Queue audio for the loudspeaker, of any length and in any form that `EchoCanceller` takes."""
        frames = to_float32(as_frames(reference, self._canceller.reference_channels, "reference"))
        with self._push_lock:
            queued_s = self._queue.frames / self._canceller.sample_rate + len(frames) / self._reference_rate
            if queued_s > MAX_QUEUED_S:
                raise EchoCfbError(
                    f"the reference would be {queued_s:.0f} s ahead of the microphone; the limit is "
                    f"{MAX_QUEUED_S} s, and only process() empties the queue"
                )
            converted = self._converter.convert(frames)
            with self._queue_lock:
                self._queue.put(converted)

    def flush_reference(self, keep_ms: float = 0.0) -> None:
        """Drop the queued reference. Call it when you drop the loudspeaker's own queue, as on barge-in.

        The first `keep_ms` stay: audio that sounds all the same, or whose echo `process` has yet to get.
        """
        kept_frames = self._frames_in("keep_ms", keep_ms)
        with self._push_lock, self._queue_lock:
            if not self._queue.is_paused:
                kept_frames += self._converter.delay_frames  # these were played, and are late by that much
            self._queue.put(self._converter.drain())
            self._converter.reset()
            self._queue.clear(kept_frames)

    def pause_reference(self) -> None:
        """Keep the queue as it is while the loudspeaker is paused. Pushes and flushes still apply."""
        with self._queue_lock:
            self._queue.is_paused = True

    def resume_reference(self, skip_ms: float = 0.0) -> None:
        """Go on with the queue, less its first `skip_ms`: what the loudspeaker dropped when it paused."""
        skipped_frames = self._frames_in("skip_ms", skip_ms)
        with self._queue_lock:
            self._queue.skip(skipped_frames)
            self._queue.is_paused = False

    def _frames_in(self, name: str, length_ms: float) -> int:
        if not isinstance(length_ms, Real) or not 0 <= length_ms < math.inf:
            raise EchoCfbError(f"{name} must be a finite number from 0 up, not {length_ms!r}")
        return round(min(length_ms / 1000, MAX_QUEUED_S) * self._canceller.sample_rate)

    def process(self, mic: Audio) -> Audio:
        """Return `mic` without the echo of the pushed audio, in the same form and `latency_samples` late."""
        count = len(as_frames(mic, self._canceller.mic_channels, "mic"))
        self._drain_converter(count)
        with self._process_lock:
            with self._queue_lock:
                reference, resumes = self._queue.take(count)
            if resumes:  # the loudspeaker starts again on its own schedule
                self._canceller.expect_delay_change()
            return self._cancel(mic, reference)

    def _cancel(self, mic: Any, reference: np.ndarray) -> Any:
        return self._canceller.process(mic, reference)

    def _drain_converter(self, wanted_frames: int) -> None:
        """The end of a sentence must not wait in the converter for the next one."""
        if self._queue.frames < wanted_frames and self._push_lock.acquire(
            blocking=False
        ):  # or more is coming
            try:
                with self._queue_lock:
                    if self._queue.frames < wanted_frames and not self._queue.is_paused:
                        self._queue.put(self._converter.drain())
            finally:
                self._push_lock.release()

    def reset(self) -> None:
        """Forget the stream, the queued reference and all that was learned."""
        with self._push_lock, self._process_lock:
            self._converter.reset()
            self._queue = ReferenceQueue(self._canceller.reference_channels)
            self._canceller.reset()

    def __getstate__(self) -> dict[str, Any]:
        with self._push_lock, self._process_lock:  # copied, as pickle reads it after the locks are released
            return deepcopy({name: value for name, value in vars(self).items() if not name.endswith("_lock")})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_locks()
