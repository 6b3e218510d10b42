"""Whether the local person is talking, from the network's judgement of each moment."""

import math

from echocfb.compiled import State, routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import TINY_POWER

# Someone talks in over a third of the training calls' moments, and far less often while an agent speaks.
# Real devices also make the network surer than it should be. So the odds are set against a voice.
DOUBT_LOGIT = 2.5
# Sparing a voice that is not there costs less than announcing one.
PRESENCE_DOUBT_LOGIT = 2.0
PRESENCE_RELEASE = BLOCK_S / 0.6


class Voice(State):
    probability: float
    possibility: float  # The same, with no doubt.
    presence: float  # From 0 to 1. It outlasts the faint syllables between the loud ones.


@routine
def follow_voice(voice: Voice, logit: float) -> None:
    voice.probability = 0.5 + 0.5 * math.tanh((logit - DOUBT_LOGIT) / 2)
    voice.possibility = 0.5 + 0.5 * math.tanh(logit / 2)
    now = math.tanh((logit - PRESENCE_DOUBT_LOGIT) / 2)
    voice.presence = max(now, voice.presence * (1 - PRESENCE_RELEASE), TINY_POWER)
