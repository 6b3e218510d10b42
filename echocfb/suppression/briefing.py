"""What the suppressor needs to know of the stages before it, besides their signals."""

from echocfb.compiled import Floats1, State


class Briefing(State):
    found: bool
    jumped: bool  # The delay is known to have changed, and is not yet found again.
    peak_is_elsewhere: bool
    delay_blocks: float
    significance: float
    restarts: int  # Counts the times that the filters were replaced.
    mixing_weight: float
    subtracted_share: float
    clipped_share: float
    knows_residual: bool
    residual_power: Floats1  # By bin, as the filters predict it.
