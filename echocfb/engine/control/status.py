"""Names the controller's state for the user."""

from typing import get_args

from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.control.sparing import hears_hidden_voice, is_same_signal, is_undecided
from echocfb.engine.control.states import TRACKING, Controller, has_crosstalk
from echocfb.engine.observers.judge import has_no_lag
from echocfb.engine.observers.meters import erle_db
from echocfb.engine.observers.observers import Observers
from echocfb.stats import Status

STATUSES: tuple[Status, ...] = get_args(Status)
(
    STARTING,
    CANCELLING,
    SILENT_REFERENCE,
    NO_ECHO_FOUND,
    REFERENCE_LATE,
    CLIPPING,
    ECHO_PASSING,
    VOICE_IN_REFERENCE,
    SAME_SIGNAL,
) = range(len(STATUSES))

CLIPPING_SHOWN_S = 1.0
SILENCE_S = 3.0  # Longer than a pause between sentences.
SEARCH_S = 3.0  # Of playback: enough to find an echo at the longest delay.
# An echo is gone, as when headphones are plugged in, after this much playback with no peak and no ERLE.
LOST_S, IDLE_ERLE_DB = 5.0, 1.0
CONFIRMATIONS_OF_LATENESS = 6
CROSSTALK_SHOWN_S = 10.0  # After it was last heard: longer than most turns of the far end.
WORKING_ERLE_DB = 6.0
# A local voice lowers the ERLE too, so a low one counts only with proof that the rest is echo: an arrival
# in what the filters leave, or a peak as clear as this while hardly a moment is cleaned.
POOR_ERLE_DB, CLEAR_SIGNIFICANCE = 6.0, 20.0
PASSED_SHARE, PASSED_SHARE_IF_ARRIVAL = 0.85, 0.25


@routine
def status_of(controller: Controller, observers: Observers, misses_arrival: bool, may_be_echo: bool) -> int:
    """An index into STATUSES. `may_be_echo` is whether the suppressor expects any."""
    meters, found = observers.meters, controller.echo == TRACKING
    if meters.silent_blocks * BLOCK_S >= SILENCE_S:
        return SILENT_REFERENCE
    if _hears_same_signal(controller, observers):
        return SAME_SIGNAL
    if _hears_crosstalk(controller, observers):
        return VOICE_IN_REFERENCE
    if reference_is_late(controller, observers):
        return REFERENCE_LATE
    if meters.last_clipped_block and (meters.blocks - meters.last_clipped_block) * BLOCK_S < CLIPPING_SHOWN_S:
        return CLIPPING
    linear_erle_db = erle_db(meters, meters.linear_energy)
    is_lost = linear_erle_db < IDLE_ERLE_DB and observers.delay.no_peak_s > LOST_S
    if found and not is_lost:
        return ECHO_PASSING if _echo_passes(observers, misses_arrival) else CANCELLING
    if meters.played_blocks * BLOCK_S < SEARCH_S:
        return STARTING
    # A steady tone gives no delay, and is removed all the same.
    if linear_erle_db > (IDLE_ERLE_DB if meters.is_removing else WORKING_ERLE_DB):
        return CANCELLING
    return STARTING if meters.is_removing and not found and may_be_echo else NO_ECHO_FOUND


@routine
def reference_is_late(controller: Controller, observers: Observers) -> bool:
    is_confirmed = observers.delay.confirmations >= CONFIRMATIONS_OF_LATENESS
    return is_confirmed and observers.delay.delay_samples < -1 and not _hears_crosstalk(controller, observers)


@routine
def _hears_same_signal(controller: Controller, observers: Observers) -> bool:
    is_alike = is_same_signal(controller, observers) or (
        is_undecided(controller, observers) and has_no_lag(observers.crosstalk.evidence)
    )
    return is_alike and controller.spares_voice


@routine
def _hears_crosstalk(controller: Controller, observers: Observers) -> bool:
    was_heard = has_crosstalk(controller) and controller.unheard_s < CROSSTALK_SHOWN_S
    return was_heard or is_undecided(controller, observers) or hears_hidden_voice(controller, observers)


@routine
def _echo_passes(observers: Observers, misses_arrival: bool) -> bool:
    meters = observers.meters
    is_clear = observers.delay.correlation.significance > CLEAR_SIGNIFICANCE
    least_share = PASSED_SHARE_IF_ARRIVAL if misses_arrival else PASSED_SHARE
    is_echo = (is_clear or misses_arrival) and meters.passed_share > least_share
    return is_echo and erle_db(meters, meters.output_energy) < POOR_ERLE_DB
