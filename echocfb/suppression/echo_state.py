"""What the suppressor needs to know of the stages before it, besides their signals."""

from echocfb.compiled import Floats1, State, zeros
from echocfb.suppression.bands import BANDED_BINS


class EchoState(State):
    found: bool
    must_spare_voice: bool  # The reference may be the local voice.
    jumped: bool  # The delay is known to have changed, and is not yet found again.
    peak_is_elsewhere: bool
    delay_blocks: float
    significance: float
    restarts: int  # Counts the times that the filters were replaced.
    mixing_weight: float
    subtracted_share: float
    clipped_share: float
    knows_residual: bool
    residual_power: Floats1  # By bin of a block up to 8 kHz, as the filters predict it.
    # Second loudspeakers and a hall's late tail: each one's delay, and its power over the main echo's.
    extra_echoes: int
    extra_delays_blocks: Floats1
    extra_shares: Floats1

    def __init__(self, most_extra_echoes: int) -> None:
        self.residual_power = zeros(BANDED_BINS // 2)
        self.extra_delays_blocks, self.extra_shares = zeros(most_extra_echoes), zeros(most_extra_echoes)
