"""Takes the reference from a pipe of its own, and the requests to flush it from another."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from echocfb.errors import EchoCfbError
from echocfb.push_canceller.canceller import MAX_QUEUED_S, PushCanceller
from echocfb.stream.framing import Framer
from echocfb.stream.pipes import READ_BYTES, Inlet

# Short, since a pipe shows that its writer has left only until the next one comes.
POLL_S = 0.005
FULL_MS = 1000 * MAX_QUEUED_S / 2  # With this much queued, the writer has to wait.
MAX_COMMAND_BYTES = 1024


class PushedReference:
    def __init__(
        self,
        canceller: PushCanceller,
        framer: Framer,
        audio: Inlet,
        control: Inlet | None,
        warn: Callable[[str], None],
    ) -> None:
        self._canceller, self._framer, self._warn = canceller, framer, warn
        self._audio, self._control = audio, control
        self._taken_bytes = 0  # From all writers.
        self._flushed_bytes = 0  # It may lie ahead: what comes before it is dropped on arrival.
        self._command = b""
        self._flushes = 0
        self._lock = threading.Lock()
        self._failure: Exception | None = None

    def catch_up(self) -> int:
        """Take in all that has been written so far. Returns the number of flushes since the last call."""
        with self._lock:
            if self._failure:
                raise self._failure
            self._poll()
            flushes, self._flushes = self._flushes, 0
        return flushes

    @contextmanager
    def kept_empty(self) -> Iterator[None]:
        """Keep reading while the microphone is awaited, since the same program may be writing both."""
        stop = threading.Event()

        def poll() -> None:
            while not self._failure and not stop.wait(POLL_S):
                with self._lock:
                    try:
                        self._poll()
                    except Exception as error:
                        self._failure = error

        thread = threading.Thread(target=poll, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _poll(self) -> None:
        while True:
            # Audio first: if any of it was written after a command, that command is then sure to be seen.
            data = self._audio.read() if self._canceller.queued_ms < FULL_MS else None
            positions = list(self._flush_positions())
            if None in positions:
                self._take(data)
                self._take_until_empty()
                data = None
            for position in positions:
                self._flush(self._taken_bytes if position is None else position)
            self._take(data)
            if not data and not positions:
                return

    def _take_until_empty(self) -> None:
        """For a flush with no position. It gives up on a writer that never pauses."""
        layout = self._framer.layout
        for _ in range(MAX_QUEUED_S * layout.sample_rate * layout.frame_bytes // READ_BYTES):
            data = self._audio.read()
            self._flushed_bytes = max(self._flushed_bytes, self._taken_bytes + len(data or b""))
            self._take(data)
            if not data:
                return

    def _take(self, data: bytes | None) -> None:
        if data:
            frames = self._framer.cut(data)
            self._taken_bytes += len(data)
            if kept := min(len(frames), self._framer.frames_after(self._flushed_bytes)):
                self._canceller.push_reference(frames[-kept:])
        elif data is not None and (torn_bytes := self._framer.end()):
            self._warn(f"the reference's writer left {torn_bytes} byte(s) of a frame, which were dropped")

    def _flush(self, position: int) -> None:
        self._flushed_bytes = max(self._flushed_bytes, position)
        self._flushes += 1
        if later_frames := self._framer.frames_after(position):  # They overtook the command.
            later_ms = 1000 * later_frames / self._framer.layout.sample_rate
            self._canceller.resume_reference(skip_ms=max(self._canceller.queued_ms - later_ms, 0))
        else:
            self._canceller.flush_reference()

    def _flush_positions(self) -> Iterator[int | None]:
        data = self._control.read() if self._control else None
        if data is None:
            return
        *lines, self._command = (self._command + (data or b"\n")).split(b"\n")
        if len(self._command) > MAX_COMMAND_BYTES:
            raise EchoCfbError("the control pipe holds no lines of text; is it the reference's?")
        for line in lines:
            match line.split():
                case [b"flush"]:
                    yield None
                case [b"flush", position] if position.isdigit() and len(position) < 20:
                    yield int(position)
                case [_, *_]:
                    text = line[:40].decode(errors="replace")
                    self._warn(f"ignored the command {text!r}: there are only `flush` and `flush BYTES`")
