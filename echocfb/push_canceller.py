"""The API for programs that hold the microphone and the reference in different threads."""

from copy import deepcopy
from threading import Lock
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.errors import EchoCfbError
from echocfb.limits import MIN_SAMPLE_RATE
from echocfb.pcm import AnyAudio, Audio, as_frames, to_float32
from echocfb.rate_converter import RateConverter
from echocfb.reference_queue import ReferenceQueue
from echocfb.stats import Stats

MAX_REFERENCE_RATE = 192_000
MAX_QUEUED_S = 600  # longer than any utterance; more means that nothing is calling `process`


class PushCanceller:
    """An `EchoCanceller` whose reference is pushed separately, at its own rate and ahead of time.

    Push audio when you hand it to the loudspeaker. It waits in a queue, and each call of `process` takes
    as much of it as the microphone block lasts. Any thread may call any method. A canceller can be pickled
    in mid-stream, for the same version of echocfb.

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

    def flush_reference(self) -> None:
        """Drop the queued reference. Call it when you drop the loudspeaker's own queue, as on barge-in."""
        with self._push_lock, self._queue_lock:
            self._converter.reset()
            self._queue.clear(self._converter.delay_frames)  # these were played, and are late by that much

    def process(self, mic: Audio) -> Audio:
        """Return `mic` without the echo of the pushed audio, in the same form and `latency_samples` late."""
        count = len(as_frames(mic, self._canceller.mic_channels, "mic"))
        with self._process_lock:
            with self._queue_lock:
                reference, resumes = self._queue.take(count)
            if resumes:  # the loudspeaker starts again on its own schedule
                self._canceller.expect_delay_change()
            return self._canceller.process(mic, reference)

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
