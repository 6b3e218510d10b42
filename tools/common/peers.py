"""SpeexDSP and WebRTC's AEC3 behind echocfb's interface, for the benchmarks only."""

import ctypes
import ctypes.util
import weakref
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

import echocfb


class Canceller(Protocol):
    @property
    def latency_samples(self) -> int: ...

    def process(self, mic: Any, reference: Any) -> Any: ...


System = Callable[[int], Canceller]  # makes a fresh canceller for a sample rate


def echocfb_with(**options: Any) -> System:
    return partial(echocfb.EchoCanceller, **options)


class Untouched:
    """The microphone as it is."""

    latency_samples = 0

    def __init__(self, sample_rate: int) -> None:
        pass

    def process(self, mic: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return mic


class AsFile:
    """echocfb's file mode."""

    latency_samples, takes_whole_clip = 0, True

    def __init__(self, sample_rate: int) -> None:
        self.process = partial(echocfb.cancel, sample_rate=sample_rate)


class Aec3:
    """`pywebrtc-audio` with echo cancellation alone."""

    LATENCY_SAMPLES = {16000: 128, 48000: 429}  # noqa: RUF012  (measured; the package does not report it)

    def __init__(self, sample_rate: int) -> None:
        import pywebrtc_audio

        if sample_rate not in self.LATENCY_SAMPLES:
            raise echocfb.EchoCfbError(f"AEC3's latency is known at 16 and 48 kHz, not at {sample_rate} Hz")
        self.latency_samples = self.LATENCY_SAMPLES[sample_rate]
        self.process = pywebrtc_audio.EchoCanceller(sample_rate).process


class Speex:
    """The system's libspeexdsp with 10 ms frames. Takes whole frames of float32 or int16."""

    TAIL_MS = 256
    ECHO_SET_SAMPLING_RATE = 24
    PREPROCESS_SET_ECHO_STATE = 24

    def __init__(self, sample_rate: int, *, preprocess: bool = True) -> None:
        self._library = library = _speexdsp()
        self._frame = sample_rate // 100
        self.latency_samples = self._frame if preprocess else 0
        self._echo = library.speex_echo_state_init(self._frame, round(self.TAIL_MS * sample_rate / 1000))
        weakref.finalize(self, library.speex_echo_state_destroy, self._echo)
        rate = ctypes.c_int(sample_rate)
        library.speex_echo_ctl(self._echo, self.ECHO_SET_SAMPLING_RATE, ctypes.addressof(rate))
        self._preprocessor = None
        if preprocess:
            self._preprocessor = library.speex_preprocess_state_init(self._frame, sample_rate)
            weakref.finalize(self, library.speex_preprocess_state_destroy, self._preprocessor)
            library.speex_preprocess_ctl(self._preprocessor, self.PREPROCESS_SET_ECHO_STATE, self._echo)

    def process(self, mic: np.ndarray, reference: np.ndarray) -> np.ndarray:
        if mic.dtype != np.int16:
            return self.process(to_int16(mic), to_int16(reference)) / np.float32(32768)
        if len(mic) % self._frame or len(mic) != len(reference):
            raise echocfb.EchoCfbError("Speex needs equal lengths, in whole 10 ms frames")
        signals = np.ascontiguousarray(mic), np.ascontiguousarray(reference), np.empty_like(mic)
        mic_at, reference_at, output_at = (samples.ctypes.data for samples in signals)
        for at in range(0, mic.nbytes, self._frame * mic.itemsize):
            self._library.speex_echo_cancellation(self._echo, mic_at + at, reference_at + at, output_at + at)
            if self._preprocessor:
                self._library.speex_preprocess_run(self._preprocessor, output_at + at)
        return signals[-1]


def to_int16(samples: np.ndarray) -> np.ndarray:
    return np.rint(samples * 32768).clip(-32768, 32767).astype(np.int16)


@cache
def _speexdsp() -> ctypes.CDLL:
    path = ctypes.util.find_library("speexdsp")
    if path is None:
        raise echocfb.EchoCfbError("SpeexDSP is not installed (Debian: apt-get install libspeexdsp1)")
    library = ctypes.CDLL(path)
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    signatures: dict[str, tuple[Any, list[Any]]] = {
        "speex_echo_state_init": (pointer, [integer, integer]),
        "speex_echo_state_destroy": (None, [pointer]),
        "speex_echo_ctl": (integer, [pointer, integer, pointer]),
        "speex_echo_cancellation": (None, [pointer] * 4),
        "speex_preprocess_state_init": (pointer, [integer, integer]),
        "speex_preprocess_state_destroy": (None, [pointer]),
        "speex_preprocess_ctl": (integer, [pointer, integer, pointer]),
        "speex_preprocess_run": (integer, [pointer, pointer]),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
