"""The API for programs that hold the microphone and the reference in different threads."""

import math
import pickle
from numbers import Real
from threading import Lock
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller
from echocfb.compiled import zeros
from echocfb.core.pushed_reference import PushedReference
from echocfb.core.reference_queue import FLUSH, PAUSE, RESUME
from echocfb.errors import EchoCfbError
from echocfb.limits import MAX_QUEUED_S as MAX_QUEUED_S
from echocfb.limits import MAX_REFERENCE_RATE, MIN_SAMPLE_RATE
from echocfb.outputs import Outputs
from echocfb.pcm import AnyAudio, Audio, as_frames, to_float32
from echocfb.stats import Stats

SHORTEST_RING_S = 2


class PushCanceller:
    """An `EchoCanceller` whose reference is pushed separately, at its own rate and ahead of time.

    Push audio when you hand it to the loudspeaker. It waits in a queue, and each call of `process` takes
    as much of it as the microphone block lasts. If the queue falls behind the echo, it skips ahead by itself.

    Any thread may call any method. A canceller can be pickled in
    mid-stream, for the same version of echocfb. The pickle holds audio: about the last half second of the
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
        self._start_queue()
        self._make_locks()

    def _start_queue(self) -> None:
        canceller = self._canceller
        pushed = PushedReference(canceller.sample_rate, self._reference_rate, canceller.reference_channels)
        canceller._core.pushed, self._queue = pushed, pushed.queue
        self._written = self._taken = 0  # as the queue's, but safe to read while the kernel runs

    def _make_locks(self) -> None:
        # Taken in this order. A push needs only the first, so a long one never holds `process` up.
        self._push_lock, self._process_lock = Lock(), Lock()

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
        return 1000 * max(self._written - self._taken, 0) / self._reference_rate

    def push_reference(self, reference: AnyAudio) -> None:
        """Queue audio for the loudspeaker, of any length and in any form that `EchoCanceller` takes."""
        frames = as_frames(reference, self._canceller.reference_channels, "reference")
        with self._push_lock:
            self._fit_ring(self._written - self._taken + len(frames))
            _write_round(self._queue.samples, self._written, to_float32(frames))
            self._written += len(frames)

    def _fit_ring(self, frames: int) -> None:
        if (queued_s := frames / self._reference_rate) > MAX_QUEUED_S:
            raise EchoCfbError(
                f"the reference would be {queued_s:.0f} s ahead of the microphone; the limit is "
                f"{MAX_QUEUED_S} s, and only process() empties the queue"
            )
        ring, taken = self._queue.samples, self._taken
        roomy_frames = max(frames * 3 // 2, SHORTEST_RING_S * self._reference_rate)
        if not max(frames, 1) <= len(ring) <= 4 * roomy_frames:
            fitted = zeros(roomy_frames, ring.shape[1])
            if queued := self._written - taken:
                first = ring[taken % len(ring) :][:queued]
                _write_round(fitted, taken, first)
                _write_round(fitted, taken + len(first), ring[: queued - len(first)])
            with self._process_lock:
                self._queue.samples = fitted

    def flush_reference(self, keep_ms: float = 0.0) -> None:
        """Drop the queued reference. Call it when you drop the loudspeaker's own queue, as on barge-in.

        The first `keep_ms` stay: audio that sounds all the same, or whose echo `process` has yet to get.
        """
        self._order(FLUSH, "keep_ms", keep_ms)

    def pause_reference(self) -> None:
        """Keep the queue as it is while the loudspeaker is paused. Pushes and flushes still apply."""
        self._order(PAUSE, "", 0.0)

    def resume_reference(self, skip_ms: float = 0.0) -> None:
        """Go on with the queue, less its first `skip_ms`: what the loudspeaker dropped when it paused."""
        self._order(RESUME, "skip_ms", skip_ms)

    def _order(self, order: int, name: str, length_ms: float) -> None:
        if not isinstance(length_ms, Real) or not 0 <= length_ms < math.inf:
            raise EchoCfbError(f"{name} must be a finite number from 0 up, not {length_ms!r}")
        with self._push_lock, self._process_lock:
            self._queue.order, self._queue.order_ms = order, min(length_ms, 1000 * MAX_QUEUED_S)
            self._run(b"", np.zeros((0, self._canceller.mic_channels), np.int16), wants_all=False)

    def process(self, mic: Audio) -> Audio:
        """Return `mic` without the echo of the pushed audio, in the same form and `latency_samples` late."""
        return self._process(mic, wants_all=False).clean

    def process_all(self, mic: Audio) -> Outputs[Audio]:
        """As `process`, with the linear output and the voice probability of the same pass."""
        return self._process(mic, wants_all=True)

    def _process(self, mic: Audio, *, wants_all: bool) -> Outputs[Audio]:
        frames = as_frames(mic, self._canceller.mic_channels, "mic")
        with self._process_lock:
            return self._run(mic, frames, wants_all=wants_all)

    def _run(self, mic: Audio, frames: np.ndarray, *, wants_all: bool) -> Outputs[Audio]:
        self._queue.written = self._written
        outputs = self._canceller._in_pieces(mic, frames, None, wants_all=wants_all)
        self._taken = self._queue.taken
        return outputs

    def reset(self) -> None:
        """Forget the stream, the queued reference and all that was learned."""
        with self._push_lock, self._process_lock:
            self._canceller.reset()
            self._start_queue()

    def __getstate__(self) -> bytes:
        with self._push_lock, self._process_lock:
            kept = {
                name: value for name, value in vars(self).items() if not name.endswith(("_lock", "_queue"))
            }
            return pickle.dumps(kept)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
        self._queue = self._canceller._core.pushed.queue
        self._make_locks()


def _write_round(ring: np.ndarray, position: int, frames: np.ndarray) -> None:
    first = ring[position % len(ring) :][: len(frames)]
    first[...], ring[: len(frames) - len(first)] = frames[: len(first)], frames[len(first) :]
