"""Holds a pushed reference until the microphone catches up with it.

It stands in for the loudspeaker's own queue: it plays what it has, and silence when it has nothing.

The host writes frames into the ring beyond `written`, from any thread, and raises that between two calls.
The kernel touches only the frames from `taken` to there, so the two need no lock.
"""

import numpy as np

from echocfb.compiled import Floats2, State, routine, zeros
from echocfb.engine.buffers import audible

ORDERS = ("no order", "flush", "pause", "resume")
NO_ORDER, FLUSH, PAUSE, RESUME = range(len(ORDERS))
NO_BREAK = -1
# A loopback on a slow clock runs out by a frame, again and again. One longer gap leaves it some to spare.
SHORTEST_GAP_S = 0.004


class ReferenceQueue(State):
    """Positions count frames of the reference, at its own rate, since the first push."""

    samples: Floats2  # (frame, channel), a ring
    sample_rate: int
    written: int
    taken: int
    order: int  # From the host, for the start of the next call.
    order_ms: float  # What a flush keeps, or what a resume skips.
    is_paused: bool
    owed_silence_frames: int
    break_at: int  # The first frame that does not follow on from the one before.
    breaks: int  # Grows whenever the reference is cut or runs out.

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.samples, self.sample_rate, self.break_at = zeros(0, channels), sample_rate, NO_BREAK


@routine
def obey(queue: ReferenceQueue) -> None:
    queued = queue.written - queue.taken
    frames = round(min(queue.order_ms * queue.sample_rate / 1000, queued))
    if queue.order == FLUSH and frames < queued:
        _keep_first(queue, frames)
    elif queue.order == RESUME and frames > 0:
        queue.taken += frames
        _note_break(queue, queue.taken)
    if queue.order != FLUSH:
        queue.is_paused = queue.order == PAUSE
    queue.order = NO_ORDER


@routine
def _keep_first(queue: ReferenceQueue, frames: int) -> None:
    """They move to the queue's end, since only the host may change `written`."""
    ring, first = queue.samples, queue.written - frames
    for n in range(frames - 1, -1, -1):
        source, target = (queue.taken + n) % len(ring), (first + n) % len(ring)
        for channel in range(ring.shape[1]):
            ring[target, channel] = ring[source, channel]
    queue.taken = first
    _note_break(queue, queue.written)


@routine
def _note_break(queue: ReferenceQueue, position: int) -> None:
    queue.break_at = position
    queue.breaks += 1


@routine
def peek(queue: ReferenceQueue, position: int, target: Floats2, start: int, stop: int) -> None:
    """Fill those columns of (channel, frame) from a position on. What is not in the queue is silence."""
    ring = queue.samples
    ready = min(stop - start, queue.written - position) if position >= queue.taken else 0
    for channel in range(len(target)):
        row, at = target[channel, start:stop], position % max(len(ring), 1)
        for n in range(len(row)):
            row[n] = audible(ring[at, channel]) if n < ready else np.float32(0)
            at = at + 1 if at + 1 < len(ring) else 0


@routine
def take(queue: ReferenceQueue, target: Floats2, start: int, stop: int) -> bool:
    """Play the next frames into those columns. True if they resume the reference after a gap or a cut."""
    silent = stop - start if queue.is_paused else min(queue.owed_silence_frames, stop - start)
    queue.owed_silence_frames = max(queue.owed_silence_frames - silent, 0)
    peek(queue, queue.written, target, start, start + silent)
    peek(queue, queue.taken, target, start + silent, stop)
    ready = min(stop - start - silent, queue.written - queue.taken)
    missing = stop - start - silent - ready
    queue.taken += ready
    resumes = NO_BREAK < queue.break_at < queue.taken
    if resumes:
        queue.break_at = NO_BREAK
    if missing > 0 and queue.break_at != queue.taken:
        queue.owed_silence_frames = max(int(SHORTEST_GAP_S * queue.sample_rate) - missing, 0)
    if missing > 0 or (queue.is_paused and silent > 0):
        _note_break(queue, queue.taken)
    return resumes
