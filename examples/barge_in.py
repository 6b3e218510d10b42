"""Say when the local person interrupts the playback, with no second model.

python examples/barge_in.py samples/conversation/mic.flac samples/conversation/reference.flac
"""

import sys

import soundfile

from echocfb import EchoCanceller

CALL_S = 0.01
INTERRUPTION_S = 0.2  # Shorter sounds are coughs and knocks.
END_OF_TURN_S = 0.8

mic, sample_rate = soundfile.read(sys.argv[1], dtype="float32")
reference, _ = soundfile.read(sys.argv[2], frames=len(mic), dtype="float32", fill_value=0)
canceller, call = EchoCanceller(sample_rate), round(CALL_S * sample_rate)
has_turn, talked_s, quiet_s = False, 0.0, 0.0
for start in range(0, len(mic), call):
    clean = canceller.process(mic[start : start + call], reference[start : start + call])
    talking = (canceller.stats.voice_probability or 0) > 0.5
    talked_s, quiet_s = (talked_s + CALL_S, 0) if talking else (0, quiet_s + CALL_S)
    if not has_turn and talked_s >= INTERRUPTION_S:
        has_turn = True  # An agent would stop its playback here, and send `clean` to its recogniser.
        print(f"{start / sample_rate:.2f} s: interrupted")
    elif has_turn and quiet_s >= END_OF_TURN_S:
        has_turn = False
        print(f"{start / sample_rate:.2f} s: finished")
