"""How the block engine follows a peak: it locks on, restores, relearns, slides, or does nothing.

The background model replaces the foreground only if it would have left clearly less echo.
"""

from echocfb.alignment.interpolator import MIN_DELAY_SAMPLES
from echocfb.compiled import routine
from echocfb.dsp.vectors import dot
from echocfb.engine.control.delay import has_peak_to_follow, must_slide
from echocfb.engine.control.states import SEARCHING, TRACKING, Controller, has_true_echo
from echocfb.engine.models.checkpoint import matching_delay, save_if_good
from echocfb.engine.models.echo_model import (
    RECENT_BLOCKS,
    allowed_delay,
    go_back,
    peak_delay,
    recent_erle,
    recent_error,
)
from echocfb.engine.models.echo_models import (
    EchoModels,
    background,
    foreground,
    promote,
    restore_checkpoint,
    slide,
    try_checkpoint,
    try_fresh,
    unlearn,
)
from echocfb.engine.observers.observers import Observers
from echocfb.engine.signals import Signals, held_mic

WINNING_ERROR_SHARE = 0.75
# A first trial is compared with the microphone. Held vowels can predict a quarter of an unrelated
# voice, so it must do better than that unless its peak is beyond chance.
FIRST_ERROR_SHARE, FIRST_ERROR_SHARE_IF_SURE = 0.7, 0.95
SURE_SIGNIFICANCE = 9.0
# A peak this steady is believed even if no trial has won, as under a much louder local voice.
CONFIRMATIONS_TO_BELIEVE = 16
# A peak that has outlasted every trial is one more arrival of the same echo.
CONFIRMATIONS_TO_RECENTRE = 32
SMALLEST_STEP_BLOCKS = 0.012  # About 0.1 ms. The drift tracker follows anything smaller.
FAILING_ERLE_SHARE = 0.5  # Of the checkpoint's.
NOTICEABLE_DRIFT_RATE = 3e-6


@routine
def follow_peak(
    controller: Controller, observers: Observers, models: EchoModels, signals: Signals, awaits_arrival: bool
) -> None:
    """While another peak is being tried as a second echo, the foreground stays."""
    estimator, model = observers.delay, foreground(models)
    cancels_true_echo = has_true_echo(controller, peak_delay(model))
    if not has_peak_to_follow(controller, observers, signals, cancels_true_echo, models.checkpoint.erle > 0):
        return
    if controller.knows_of_voice:  # Blank filters would win their trial by taking it.
        return
    if estimator.delay_samples < 0:  # The reference is late, and no delay can mend that.
        return
    if controller.echo == SEARCHING:
        if _trial_is_due(estimator.confirmations, 2):
            _relearn(controller, observers, models, signals)
        return
    _make_room_for_drift(models)
    if not controller.delay_is_fixed and _restore_after_step(observers, models, signals):
        return
    offset_samples = estimator.delay_samples - model.reference.delay_samples
    moved = abs(offset_samples - model.peak_offset_samples) > estimator.same_peak_samples
    if not moved and not controller.delay_is_fixed:
        save_if_good(models.checkpoint, model, estimator.correlation)
    if awaits_arrival:
        return
    if estimator.confirmations % CONFIRMATIONS_TO_RECENTRE == 0 and not controller.delay_is_fixed:
        _recentre(models, offset_samples)
    elif moved and _trial_is_due(estimator.confirmations, 4):
        _relearn(controller, observers, models, signals)


@routine
def unlearn_crosstalk(controller: Controller, observers: Observers, models: EchoModels) -> None:
    """Go back to the last filter of a true echo, or to none."""
    model, checkpoint = foreground(models), models.checkpoint
    if has_true_echo(controller, peak_delay(model)) and observers.crosstalk.unrelated_s > 0:
        return  # The far end is talking, and the filters are at its echo.
    saved_peak_samples = checkpoint.delay_samples + checkpoint.peak_offset_samples
    if checkpoint.erle > 0 and saved_peak_samples >= controller.mic_first_samples:
        model.drift.rate = checkpoint.drift_rate
        restore_checkpoint(models, saved_peak_samples)
        return
    unlearn(models)
    controller.echo = SEARCHING


@routine
def _trial_is_due(agreements: int, least: int) -> bool:
    """At powers of two: trials are costly, so one that keeps failing is made less and less often."""
    return agreements >= least and agreements & (agreements - 1) == 0


@routine
def _relearn(controller: Controller, observers: Observers, models: EchoModels, signals: Signals) -> None:
    """Try blank filters at the correlation's peak."""
    estimator, model, found = observers.delay, foreground(models), controller.echo == TRACKING
    delay_samples = allowed_delay(model, estimator.delay_samples - models.lead_samples)
    if controller.delay_is_fixed:
        delay_samples = model.reference.delay_samples
    try_fresh(models, signals, delay_samples, estimator.delay_samples, found)
    if found:
        wins = _background_wins(models)
    else:
        mic = held_mic(signals, RECENT_BLOCKS * len(model.pair.echo), 1)
        sure = estimator.correlation.significance > SURE_SIGNIFICANCE
        share = FIRST_ERROR_SHARE_IF_SURE if sure else FIRST_ERROR_SHARE
        wins = recent_error(background(models)) < share * dot(mic, mic)
        wins |= estimator.confirmations >= CONFIRMATIONS_TO_BELIEVE
    if wins:
        promote(models)
        models.rebuilds += 1
        controller.echo = TRACKING


@routine
def _background_wins(models: EchoModels) -> bool:
    return recent_error(background(models)) < WINNING_ERROR_SHARE * recent_error(foreground(models))


@routine
def _restore_after_step(observers: Observers, models: EchoModels, signals: Signals) -> bool:
    model, checkpoint = foreground(models), models.checkpoint
    if checkpoint.erle == 0 or recent_erle(model) > FAILING_ERLE_SHARE * checkpoint.erle:
        return False
    delay_samples = matching_delay(checkpoint, observers.delay.correlation)
    smallest_step = SMALLEST_STEP_BLOCKS * len(model.pair.echo)
    if abs(delay_samples - model.reference.delay_samples) < smallest_step:
        return False
    agrees = abs(delay_samples - checkpoint.proposed_delay_samples) < smallest_step
    checkpoint.agreements = checkpoint.agreements + 1 if agrees else 1
    checkpoint.proposed_delay_samples = delay_samples
    if not _trial_is_due(checkpoint.agreements, 2):
        return False
    try_checkpoint(models, signals, delay_samples)
    if not _background_wins(models):
        return False
    promote(models)
    checkpoint.agreements = 0
    return True


@routine
def _recentre(models: EchoModels, peak_offset_samples: float) -> None:
    """Accept an arrival as the strongest, and slide the filters if it is near their edge."""
    model, lead_samples = foreground(models), models.lead_samples
    model.peak_offset_samples, delay_samples = peak_offset_samples, model.reference.delay_samples
    centred_samples = allowed_delay(model, delay_samples + peak_offset_samples - lead_samples)
    if must_slide(centred_samples - delay_samples, lead_samples, len(models.response)):
        slide(models, int(centred_samples - delay_samples))


@routine
def _make_room_for_drift(models: EchoModels) -> None:
    """A delay that is shrinking and can shrink no more borrows from the filters' lead."""
    model = foreground(models)
    spare_samples = int(min(model.peak_offset_samples, models.lead_samples) / 4)
    at_its_end = model.reference.delay_samples < MIN_DELAY_SAMPLES + 0.5
    if at_its_end and model.drift.rate < -NOTICEABLE_DRIFT_RATE and spare_samples > 0:
        slide(models, spare_samples)


@routine
def make_room_to_wait(models: EchoModels) -> None:
    """Between two blocks: borrow from the filters' lead, until they can do without the next block."""
    model = foreground(models)
    shortfall = int(len(model.pair.echo) + MIN_DELAY_SAMPLES + 2 - model.reference.delay_samples)
    if 0 < shortfall < model.peak_offset_samples:
        slide(models, shortfall)
        go_back(model, model.reference.delay_samples, -1)
