"""Play a file and record the microphone without its echo, in one duplex callback.

python examples/sounddevice_callback.py far.wav clean.wav [LATENCY_SECONDS]
"""

import sys
import threading
from typing import Any

import numpy as np
import sounddevice
import soundfile

from echocfb import EchoCanceller


def play_and_record(far: np.ndarray, sample_rate: int, latency_s: float) -> np.ndarray:
    # Made before the stream opens, so that the callback never waits for the compiler.
    canceller = EchoCanceller(sample_rate, reference_channels=far.shape[1])
    clean = np.zeros((len(far), 1), np.float32)
    position = 0

    def callback(mic: np.ndarray, speaker: np.ndarray, frames: int, _time: Any, _status: Any) -> None:
        nonlocal position
        block = far[position : position + frames]
        speaker.fill(0)
        speaker[: len(block)] = block
        clean[position : position + frames] = canceller.process(mic, speaker)[: len(block)]
        position += frames
        if position >= len(far):
            raise sounddevice.CallbackStop

    finished = threading.Event()
    # No block size: the canceller takes any, and to fix one PortAudio's duplex streams slip in stray samples.
    with sounddevice.Stream(
        samplerate=sample_rate,
        channels=(1, far.shape[1]),
        latency=latency_s,
        callback=callback,
        finished_callback=finished.set,
    ):
        finished.wait()
    print(f"{canceller.stats.status}: {canceller.stats.erle_db:.0f} dB of echo removed")
    return clean


if __name__ == "__main__":
    far, sample_rate = soundfile.read(sys.argv[1], dtype="float32", always_2d=True)
    latency_s = float(sys.argv[3]) if len(sys.argv) > 3 else 0.06
    soundfile.write(sys.argv[2], play_and_record(far, sample_rate, latency_s), sample_rate)
