"""Whether the local person is talking, and how faintly, from the network's judgement of each moment."""

import math

from echocfb.compiled import Floats1, State, routine
from echocfb.compiled.lanes import LANES, load, splat, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import TINY_POWER, sigmoid
from echocfb.suppression.bands import BANDS, mean_power
from echocfb.suppression.network import VOICE, Network
from echocfb.suppression.powers import ERROR, Powers

# Someone talks in over half of the training calls' moments, and far less often while an agent speaks. So
# the odds are set against a voice, and more so far under the microphone's level, where training is richest
# in voices and real calls in the echo's last traces.
DOUBT_LOGIT, DOUBTED_UNDER_DB, DOUBT_PER_DB = 2.75, 12.0, 0.3
PEAK_RELEASE = BLOCK_S / 0.5
# Sparing a voice that is not there costs less than announcing one.
PRESENCE_DOUBT_LOGIT = 2.0
PRESENCE_RELEASE = BLOCK_S / 0.6
POWER_SMOOTHING = BLOCK_S / 1.0
FAINT_DB, CLEAR_DB = 0.0, 8.0  # The voice over all else that the filters leave.


class Voice(State):
    probability: float
    possibility: float  # The same, with no doubt.
    # These two go from 0 to 1, and outlast the weak syllables between the loud ones.
    presence: float
    faintness: float  # 0 for a clear voice, and for none.
    peak_power: float
    # Means over the moments in which it may be there.
    power: float
    other_power: float


@routine
def follow_voice(voice: Voice, network: Network, powers: Powers) -> None:
    logit = network.voice_logit
    voice.possibility = 0.5 + 0.5 * math.tanh(logit / 2)
    _follow_powers(voice, network.logits, powers.bands[ERROR])
    under_db = 10 * math.log10(powers.mic_level / voice.peak_power)
    doubt = DOUBT_LOGIT + DOUBT_PER_DB * max(under_db - DOUBTED_UNDER_DB, 0.0)
    voice.probability = 0.5 + 0.5 * math.tanh((logit - doubt) / 2)
    now = math.tanh((logit - PRESENCE_DOUBT_LOGIT) / 2)
    voice.presence = max(now, voice.presence * (1 - PRESENCE_RELEASE), TINY_POWER)
    faint = min((CLEAR_DB - 10 * math.log10(voice.power / voice.other_power)) / (CLEAR_DB - FAINT_DB), 1.0)
    voice.faintness = max(faint * voice.possibility, voice.faintness * (1 - PRESENCE_RELEASE), TINY_POWER)


@routine
def _follow_powers(voice: Voice, logits: Floats1, error_powers: Floats1) -> None:
    sums = splat(0)
    for b in range(0, BANDS, LANES):
        sums += sigmoid(load(logits, VOICE * BANDS + b)) * load(error_powers, b)
    own = max(total(sums) / BANDS, 0.0)
    other, smoothing = max(mean_power(error_powers) - own, 0.0), POWER_SMOOTHING * voice.possibility
    voice.peak_power = max(own, voice.peak_power * (1 - PEAK_RELEASE), TINY_POWER)
    voice.power += smoothing * (own - voice.power) + TINY_POWER
    voice.other_power += smoothing * (other - voice.other_power) + TINY_POWER
