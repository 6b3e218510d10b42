"""Records what a `PushCanceller` is told from the start of playback, so that it can be told again."""

from collections.abc import Callable
from functools import partial

from echocfb.integrations.audio_format import Format, power
from echocfb.integrations.cleaned import Cleaned, clean
from echocfb.push_canceller.canceller import PushCanceller

PLAYING_POWER = 1e-6  # -60 dBFS
LONGEST_SKIP_S = 2.0  # in all; beyond it the microphone has gone, and the record would grow without end


class Replay:
    """Whatever changes the canceller's queue must go through here."""

    def __init__(self, canceller: PushCanceller, mic_format: Format, played_format: Format) -> None:
        self.is_over = False
        self.heard_s = 0.0  # since playback began
        self._canceller, self._mic_format, self._played_format = canceller, mic_format, played_format
        self._queued = bytearray()  # a copy of the queue, until playback begins
        self._record: list[bytes | Callable[[], None]] = []  # microphone blocks and changes to the queue
        self._skipped_s = 0.0

    def push(self, reference: bytes) -> None:
        self._change_queue(partial(self._canceller.push_reference, reference))
        if not self._record and not self.is_over:
            self._queued += reference

    def flush(self, keep_s: float) -> None:
        self._change_queue(partial(self._canceller.flush_reference, keep_ms=1000 * keep_s))
        del self._queued[self._queue_size() :]

    def skip(self, seconds: float) -> None:
        self._change_queue(partial(self._canceller.resume_reference, skip_ms=1000 * seconds))
        self._forget_taken()
        self._skipped_s += seconds if self._record else 0.0
        if self._skipped_s > LONGEST_SKIP_S:
            self.end()

    def clean(self, mic: bytes) -> Cleaned:
        block_s = self._mic_format.seconds(mic)
        if power(bytes(self._queued[: self._played_format.size(block_s)])) > PLAYING_POWER:
            self._begin()
        if self._record:
            self._record.append(mic)
            self.heard_s += block_s
        cleaned = clean(self._canceller, mic, self._mic_format)
        self._forget_taken()
        return cleaned

    def clean_again(self, last_blocks: int, silence_s: float) -> Cleaned:
        """The canceller first forgets the present in that much silence, and it ends where it was.

        Copying it instead would take long enough to starve a sound card.
        """
        self._empty_queue()
        self._canceller.process(bytes(self._mic_format.size(silence_s)))
        cleaned, blocks_left = Cleaned(), sum(isinstance(step, bytes) for step in self._record)
        for step in self._record:
            if not isinstance(step, bytes):
                step()
            elif (blocks_left := blocks_left - 1) < last_blocks:
                cleaned += clean(self._canceller, step, self._mic_format)
            else:
                self._canceller.process(step)
        return cleaned

    def end(self) -> None:
        self.is_over, self._queued, self._record = True, bytearray(), []

    def _begin(self) -> None:
        """From an empty queue, as the replay will, so that the resampler has the same phase in both."""
        refill = partial(self._canceller.push_reference, bytes(self._queued))
        self._empty_queue()
        refill()
        self._queued, self._record = bytearray(), [refill]

    def _change_queue(self, change: Callable[[], None]) -> None:
        change()
        if self._record:
            self._record.append(change)

    def _empty_queue(self) -> None:
        self._canceller.flush_reference()
        self._canceller.resume_reference(skip_ms=self._canceller.queued_ms)  # the resampler's last samples

    def _forget_taken(self) -> None:
        del self._queued[: max(len(self._queued) - self._queue_size(), 0)]

    def _queue_size(self) -> int:
        return self._played_format.size(self._canceller.queued_ms / 1000)
