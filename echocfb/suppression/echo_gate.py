"""Tells when there can be no echo, so that the network has no say and the microphone passes whole."""

from echocfb.compiled import State, routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER
from echocfb.suppression.echo_state import EchoState

# The last playback counts as gone once it has decayed like this to this share: after about 0.5 s.
ECHO_DECAY, INAUDIBLE_ECHO = 0.9, 1e-3
# This much playback with no echo found means headphones. A reference that grows this much louder
# gets a new chance: what went before was only line noise.
SEARCH_S, LOUDER_POWER = 3.0, 10.0


class EchoGate(State):
    silent_level: float
    searched_s: float
    searched_level: float
    echo_expected: bool
    echo_left: float
    echo_free: float  # 1 when there can be none.

    def __init__(self, block_samples: int) -> None:
        self.silent_level = SILENT_POWER * block_samples


@routine
def follow_playback(gate: EchoGate, echo_state: EchoState, playing: float, reference_level: float) -> None:
    found = echo_state.found
    if found or reference_level > LOUDER_POWER * gate.searched_level:
        gate.searched_s, gate.searched_level = 0.0, reference_level
    gate.searched_s += BLOCK_S * playing
    gate.echo_expected = found or (gate.searched_s < SEARCH_S and reference_level > gate.silent_level)
    gate.echo_left = max(playing * gate.echo_expected, gate.echo_left * ECHO_DECAY) + TINY_POWER
    if echo_state.must_spare_voice:
        gate.echo_expected, gate.echo_left = False, TINY_POWER
    gate.echo_free = min(max(2 - gate.echo_left / INAUDIBLE_ECHO, 0.0), 1.0)
