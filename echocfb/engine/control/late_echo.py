"""Whether a peak that has the microphone first is the echo of a late reference, and not the local voice."""

from echocfb.alignment.correlation import forget_signal
from echocfb.alignment.delay_estimator import NEAR_BLOCKS
from echocfb.compiled import routine
from echocfb.engine.control.reference import COPY_DB
from echocfb.engine.control.states import FAR_END_ONLY, Controller, has_crosstalk
from echocfb.engine.observers.crosstalk import crosstalk_gain, forget_evidence
from echocfb.engine.observers.judge import ECHO
from echocfb.engine.observers.observers import Observers

SOURCE_DB = 1.0  # The source predicts the other side at least this much better than the reverse.
RELATED_S = 0.3
# A voice that leaks into the reference is mostly fainter there, by this power gain or more.
FAINT_COPY_GAIN = 0.5
EXACT_COPY_DB, LOUDEST_COPY_GAIN = 20.0, 1.3
# Of sound at the peak. A copy by wire shows within the first, and one by a room mostly within the second.
WEIGHED_S, WEIGHED_IF_FAINT_S = 0.5, 5.0
SOURCE_IF_FAINT_S = 2.0  # From then on, a faint reference that is clearly the source need not wait.


@routine
def is_late_echo(controller: Controller, observers: Observers, sounded_s: float, is_expected: bool) -> bool:
    """Of the early peak, which has been sounding for that long.

    If the caller has other grounds to expect an echo there, it is enough that the peak does not look like a
    copy. Otherwise the sound itself must show it.
    """
    evidence, gain = observers.crosstalk.evidence, crosstalk_gain(observers.crosstalk)
    if not _is_suspect(controller, observers):
        return False
    direction_db = evidence.forward_db - evidence.backward_db
    if not is_expected:
        is_source = evidence.related_s > RELATED_S and direction_db > SOURCE_DB
        return is_source and controller.verdict == ECHO
    is_faint = gain < FAINT_COPY_GAIN
    is_faint_copy = is_faint and (direction_db < -SOURCE_DB or evidence.backward_db > COPY_DB)
    is_exact_copy = evidence.backward_db > EXACT_COPY_DB and gain < LOUDEST_COPY_GAIN
    is_copy = has_crosstalk(controller) and (is_faint_copy or is_exact_copy)
    faint_s = SOURCE_IF_FAINT_S if direction_db > SOURCE_DB else WEIGHED_IF_FAINT_S
    return not is_copy and sounded_s > (faint_s if is_faint else WEIGHED_S)


@routine
def follow_skip(controller: Controller, observers: Observers) -> None:
    """The reference has skipped ahead, so every peak is elsewhere, and the early one must be judged anew."""
    if _is_suspect(controller, observers):
        controller.reference = FAR_END_ONLY
        forget_evidence(observers.crosstalk)
    forget_signal(observers.delay.correlation.reference)
    controller.expects_step = True


@routine
def _is_suspect(controller: Controller, observers: Observers) -> bool:
    """Whether the evidence is about the early peak, or about one of its reflections."""
    detector, early = observers.crosstalk, observers.delay.early
    lag_error = detector.lookahead_samples - detector.lag_samples - early.delay_samples
    reach_samples = NEAR_BLOCKS * observers.delay.correlation.block_samples
    is_there = early.confirmations > 0 and abs(lag_error) <= reach_samples
    return is_there and controller.reference != FAR_END_ONLY
