"""A playback stream of libpulse, the library behind `pactl`, that is written to as audio comes.

PortAudio keeps a Pulse stream's buffer full and cannot resize it. The Python bindings of libpulse play only
through calls that block, and report no underrun.
"""

import ctypes
import time
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint8, c_uint32, c_void_p
from functools import cache
from typing import Any

import numpy as np

from echocfb.live.pulse.pactl import ANSWER_TIMEOUT_S, PulseError
from echocfb.live.pulse.virtual_mic import channel_map

CAPACITY_S = 1.0
CONNECTING_POLL_S = 0.002
MOST_EVENT_ROUNDS = 64  # so that one call ends, however much the server has to say

# From pulse/def.h, pulse/sample.h and pulse/channelmap.h
FLOAT32_LE, SEEK_RELATIVE, SERVERS_CHOICE = 5, 0, 0xFFFFFFFF
NO_AUTOSPAWN, DONT_MOVE, EARLY_REQUESTS = 0x1, 0x200, 0x4000
CONTEXT_READY, STREAM_READY = 4, 2  # lower states lead up to these, and higher ones are ends
MAP_BYTES = 4 + 4 * 32


class SampleSpec(ctypes.Structure):
    _fields_ = (("format", c_int), ("rate", c_uint32), ("channels", c_uint8))


class BufferAttr(ctypes.Structure):
    _fields_ = tuple((name, c_uint32) for name in ("maxlength", "tlength", "prebuf", "minreq", "fragsize"))


Notice = ctypes.CFUNCTYPE(None, c_void_p, c_void_p)
SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "pa_strerror": (c_char_p, c_int),
    "pa_channel_map_parse": (c_void_p, c_void_p, c_char_p),
    "pa_mainloop_new": (c_void_p,),
    "pa_mainloop_get_api": (c_void_p, c_void_p),
    "pa_mainloop_iterate": (c_int, c_void_p, c_int, c_void_p),
    "pa_mainloop_free": (None, c_void_p),
    "pa_context_new": (c_void_p, c_void_p, c_char_p),
    "pa_context_connect": (c_int, c_void_p, c_char_p, c_int, c_void_p),
    "pa_context_get_state": (c_int, c_void_p),
    "pa_context_errno": (c_int, c_void_p),
    "pa_context_disconnect": (None, c_void_p),
    "pa_context_unref": (None, c_void_p),
    "pa_stream_new": (c_void_p, c_void_p, c_char_p, POINTER(SampleSpec), c_void_p),
    "pa_stream_set_underflow_callback": (None, c_void_p, Notice, c_void_p),
    "pa_stream_connect_playback": (c_int, c_void_p, c_char_p, POINTER(BufferAttr), c_int, c_void_p, c_void_p),
    "pa_stream_get_state": (c_int, c_void_p),
    "pa_stream_get_buffer_attr": (POINTER(BufferAttr), c_void_p),
    "pa_stream_writable_size": (c_size_t, c_void_p),
    "pa_stream_write": (c_int, c_void_p, c_char_p, c_size_t, c_void_p, c_int64, c_int),
    "pa_stream_unref": (None, c_void_p),
}


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.PyDLL("libpulse.so.0")  # no call waits, so none gives up the interpreter's lock
    except OSError as error:
        raise PulseError(f"libpulse cannot be loaded: {error}") from error
    for name, (result, *arguments) in SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


class PulsePlayer:
    """It has no thread: it talks to the server only inside its methods, which must not run at once."""

    def __init__(self, sink: str, sample_rate: int, channels: int, cycle_s: float) -> None:
        self.underruns = 0
        self._pulse = pulse = _library()
        self._frame_bytes = 4 * channels
        self._on_underrun = Notice(self._count_underrun)  # kept, since libpulse only borrows it
        self._loop = pulse.pa_mainloop_new()
        self._context = pulse.pa_context_new(pulse.pa_mainloop_get_api(self._loop), b"echocfb")
        self._stream: int | None = None
        try:
            self._check(pulse.pa_context_connect(self._context, None, NO_AUTOSPAWN, None) == 0)
            self._await_state(lambda: pulse.pa_context_get_state(self._context), CONTEXT_READY)
            self._connect_stream(sink, SampleSpec(FLOAT32_LE, sample_rate, channels), cycle_s)
        except PulseError:
            self.close()
            raise

    def _connect_stream(self, sink: str, spec: SampleSpec, cycle_s: float) -> None:
        pulse = self._pulse
        positions = ctypes.create_string_buffer(MAP_BYTES)
        pulse.pa_channel_map_parse(positions, channel_map(spec.channels).encode())
        self._stream = stream = pulse.pa_stream_new(self._context, sink.encode(), spec, positions)
        self._check(stream is not None)
        pulse.pa_stream_set_underflow_callback(stream, self._on_underrun, None)
        capacity, cycle = (round(span_s * spec.rate) * self._frame_bytes for span_s in (CAPACITY_S, cycle_s))
        # With any prebuffer the server waits for late audio, instead of skipping it.
        sizes = BufferAttr(SERVERS_CHOICE, capacity, self._frame_bytes, cycle, SERVERS_CHOICE)
        flags = DONT_MOVE | EARLY_REQUESTS  # the sink takes a cycle at a time, however large the buffer is
        self._check(pulse.pa_stream_connect_playback(stream, sink.encode(), sizes, flags, None, None) == 0)
        self._await_state(lambda: pulse.pa_stream_get_state(stream), STREAM_READY)

    def queued_frames(self) -> int:
        """What the server has yet to play, up to `CAPACITY_S`. Also brings `underruns` up to date."""
        pulse = self._pulse
        self._exchange()
        self._check(pulse.pa_stream_get_state(self._stream) == STREAM_READY)
        capacity = pulse.pa_stream_get_buffer_attr(self._stream).contents.tlength
        return int(capacity - pulse.pa_stream_writable_size(self._stream)) // self._frame_bytes

    def write(self, frames: np.ndarray) -> None:
        data = frames.astype("<f4").tobytes()
        self._check(self._pulse.pa_stream_write(self._stream, data, len(data), None, 0, SEEK_RELATIVE) == 0)
        self._exchange()

    def close(self) -> None:
        self._pulse.pa_context_disconnect(self._context)
        if self._stream:
            self._pulse.pa_stream_unref(self._stream)
        self._pulse.pa_context_unref(self._context)
        self._pulse.pa_mainloop_free(self._loop)

    def _count_underrun(self, _stream: int, _data: int) -> None:
        self.underruns += 1

    def _exchange(self) -> None:
        for _ in range(MOST_EVENT_ROUNDS):
            if self._pulse.pa_mainloop_iterate(self._loop, False, None) <= 0:
                return

    def _await_state(self, state: Callable[[], int], ready: int) -> None:
        deadline_s = time.monotonic() + ANSWER_TIMEOUT_S
        while state() < ready:
            if time.monotonic() > deadline_s:
                raise PulseError(f"the audio server did not answer within {ANSWER_TIMEOUT_S:g} s")
            time.sleep(CONNECTING_POLL_S)
            self._exchange()
        self._check(state() == ready)

    def _check(self, has_worked: bool) -> None:
        if not has_worked:
            reason = self._pulse.pa_strerror(self._pulse.pa_context_errno(self._context))
            raise PulseError(f"the audio server says: {reason.decode(errors='replace')}")
