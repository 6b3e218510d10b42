"""A speexdsp loop over 16-bit mono WAV files, moved to echocfb.

python examples/from_speexdsp.py mic.wav reference.wav clean.wav
"""

import sys
import wave

from echocfb import EchoCanceller  # was: from speexdsp import EchoCanceller

FRAME_SIZE = 256  # may now be anything, and may change from call to call

with wave.open(sys.argv[1]) as mic, wave.open(sys.argv[2]) as reference, wave.open(sys.argv[3], "w") as clean:
    clean.setparams(mic.getparams())
    # was: EchoCanceller.create(FRAME_SIZE, 2048, mic.getframerate())
    canceller = EchoCanceller(mic.getframerate())
    while near := mic.readframes(FRAME_SIZE):
        far = reference.readframes(len(near) // 2).ljust(len(near), b"\0")  # lengths must now be equal
        clean.writeframes(canceller.process(near, far))
