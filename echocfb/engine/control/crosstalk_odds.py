"""The odds that a peak with the microphone first is crosstalk, and not the echo of a late reference.

They are worked out afresh in every block, so no verdict outlasts its evidence. They rest on ratios that a
track's gain leaves alone: turning it down does not change whose voice it is.
"""

from echocfb.compiled import routine
from echocfb.engine.control.states import Controller
from echocfb.engine.observers.crosstalk import crosstalk_gain, forget_evidence
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.playback_record import forget_record, rules_out

NO_ODDS_DB = -100.0
# The backward predictor removes less than the first of most echoes, and more than the second of a copy.
TYPICAL_DB, COPY_DB = 9.0, 14.0
# An echo path applies to all that is played. Two signs say that this one does not: playback went unheard, or
# came by another path. A loudspeaker that was off gives one, and a change of device the other, so only both
# together count for much. Indexed by their number.
SIGNS_DB = (0.0, 4.0, 16.0)
CONFIRMATIONS_OF_ECHO = 16
MISSING_S = 0.5  # Crosstalk applies to all that is said, so this much speech that it lacks refutes it.
LOUDEST_COPY_GAIN = 1.3  # In power.


@routine
def weigh_odds(controller: Controller, observers: Observers) -> None:
    detector, estimator = observers.crosstalk, observers.delay
    if detector.missing_s > MISSING_S:
        forget_evidence(detector)
        forget_record(observers.playback)
        controller.was_refuted, controller.echo_samples = True, 0.0
    is_steady = estimator.confirmations >= CONFIRMATIONS_OF_ECHO
    if is_steady and estimator.delay_samples >= controller.mic_first_samples:
        controller.echo_samples = estimator.delay_samples
    controller.odds_db = _odds_db(controller, observers) if detector.related_s > 0 else NO_ODDS_DB


@routine
def _odds_db(controller: Controller, observers: Observers) -> float:
    detector, gain = observers.crosstalk, crosstalk_gain(observers.crosstalk)
    suspect_samples = detector.lookahead_samples - detector.lag_samples
    is_elsewhere = controller.echo_samples > max(suspect_samples + 2 * observers.delay.same_peak_samples, 0)
    signs = 2 if controller.expects_crosstalk else rules_out(observers.playback, 1 / gain) + is_elsewhere
    # Only a mixer adds the voice with no lag, or now and then. A copy has no direction, so levels tell.
    has_no_lag = detector.lag_samples <= controller.mic_first_samples - detector.lookahead_samples
    must_be_copy = (has_no_lag and not controller.expects_crosstalk) or (controller.was_refuted and signs < 2)
    is_copy = detector.backward_db > COPY_DB and (gain < LOUDEST_COPY_GAIN or signs > controller.was_refuted)
    if must_be_copy and not is_copy:
        return NO_ODDS_DB
    direction_db = detector.backward_db - detector.forward_db
    return direction_db + (detector.backward_db - TYPICAL_DB) + SIGNS_DB[signs]
