"""The controller's states. docs/architecture.md draws them."""

from echocfb.compiled import State, routine
from echocfb.dsp.framing import Framing

# Of the echo.
SEARCHING, TRACKING = range(2)
# Of the reference: what it holds besides the far end.
FAR_END_ONLY, SUSPECTED_CROSSTALK, CROSSTALK, PLAYED_CROSSTALK = range(4)

ZERO_LAG_MS = 0.3  # A mixer adds the voice with no lag at all, and the peak's place is this uncertain.


class Controller(State):
    echo: int
    reference: int
    mic_first_samples: float  # A peak under this delay could be crosstalk.
    delay_is_fixed: bool
    # What the caller has said.
    expects_crosstalk: bool
    expects_step: bool
    # Orders for this block.
    mutes_reference: bool
    subtracts_crosstalk: bool
    spares_voice: bool  # The reference may be the local voice, so nothing may be removed.
    # About the reference.
    has_new_crosstalk: bool
    unheard_s: float  # Since the crosstalk was last heard.
    significance: float
    peak_is_growing: bool
    was_refuted: bool
    acts_as_source: bool

    def __init__(self, framing: Framing, lookahead_samples: int, delay_is_fixed: bool) -> None:
        self.mic_first_samples = lookahead_samples + ZERO_LAG_MS * framing.sample_rate / 1000
        self.delay_is_fixed = delay_is_fixed


@routine
def has_crosstalk(controller: Controller) -> bool:
    return controller.reference >= CROSSTALK


@routine
def has_true_echo(controller: Controller, delay_samples: float) -> bool:
    """Whether filters at this delay are on an echo that cannot be crosstalk."""
    return controller.echo == TRACKING and delay_samples >= controller.mic_first_samples
