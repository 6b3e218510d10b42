"""The controller's states. docs/architecture.md draws them."""

from echocfb.compiled import State, routine

# Of the echo.
SEARCHING, TRACKING = range(2)
# Of the reference: what it holds besides the far end.
FAR_END_ONLY, SUSPECTED_CROSSTALK, CROSSTALK, PLAYED_CROSSTALK = range(4)
NO_PATH = -(1 << 30)


class Controller(State):
    echo: int
    reference: int
    mic_first_samples: float  # A peak under this delay could be crosstalk.
    delay_is_fixed: bool
    # What the caller has said.
    knows_verdict: bool
    knows_of_voice: bool  # The local one sounds now, and may be in the reference.
    expects_step: bool
    known_step_samples: float  # By which every delay has grown, at a restart.
    was_warned: bool  # Of the step that is being searched for.
    onset_blocks: int  # For which that search goes on.
    # Orders for this block.
    mutes_reference: bool
    subtracts_crosstalk: bool
    searches_past_gate: bool  # The delay search gets the reference as it came.
    spares_voice: bool  # The reference may be the local voice, so nothing may be removed.
    only_subtracts: bool  # The suppressor has no say.
    # About the reference.
    filters_on_suspect: bool  # They are at a peak that does not have the reference first.
    has_new_crosstalk: bool
    unheard_s: float  # Since the crosstalk was last heard.
    echo_samples: float  # The delay of the last steady peak that had the reference first.
    level_only_s: float  # Of sound that had the crosstalk's level, and nothing else of it.
    echo_s: float  # For which the verdict has been an echo, while that sounded.
    left_lag_samples: int  # Of the path that was weighed before this one.
    verdict: int  # The judge's, on the last peak that did not have the reference first.

    def __init__(self, mic_first_samples: float, delay_is_fixed: bool) -> None:
        self.mic_first_samples = mic_first_samples
        self.delay_is_fixed, self.left_lag_samples = delay_is_fixed, NO_PATH


@routine
def has_crosstalk(controller: Controller) -> bool:
    return controller.reference >= CROSSTALK


@routine
def has_true_echo(controller: Controller, delay_samples: float) -> bool:
    """Whether filters at this delay are on an echo that cannot be crosstalk."""
    return controller.echo == TRACKING and delay_samples >= controller.mic_first_samples
