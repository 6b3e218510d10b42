"""A pywebrtc-audio loop over two mono files of one length, moved to echocfb.

python examples/from_pywebrtc_audio.py mic.wav reference.wav clean.wav
"""

import sys

import soundfile

from echocfb import EchoCanceller  # was: from pywebrtc_audio import EchoCanceller

mic, sample_rate = soundfile.read(sys.argv[1], dtype="float32")
reference, _ = soundfile.read(sys.argv[2], dtype="float32")

# was: EchoCanceller(sample_rate=sample_rate, num_channels=1, stream_delay_ms=60)
canceller = EchoCanceller(sample_rate)  # it finds the delay by itself

with soundfile.SoundFile(sys.argv[3], "w", sample_rate, 1) as clean:
    for start in range(0, len(mic), sample_rate // 100):
        frame = slice(start, start + sample_rate // 100)
        clean.write(canceller.process(mic[frame], reference[frame]))
