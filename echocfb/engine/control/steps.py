"""How the block engine follows a step in the delay that is expected or known, without waiting for a peak."""

from echocfb.alignment.delay_estimator import end_jump
from echocfb.compiled import routine
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.control.delay import expect_step, take_known_step
from echocfb.engine.control.states import Controller
from echocfb.engine.models.echo_model import EchoModel, allowed_delay, peak_delay
from echocfb.engine.models.echo_models import (
    EchoModels,
    background,
    begin_prediction,
    foreground,
    move_foreground,
    predict_early,
    restore_checkpoint,
)
from echocfb.engine.models.extensions import Extensions
from echocfb.engine.observers.observers import Observers
from echocfb.engine.observers.onset_search import (
    PAST_BLOCKS,
    OnsetSearch,
    forget_confirmations,
    forget_errors,
    note_prediction,
    search_onset,
)
from echocfb.engine.signals import Signals, held_mic

SEARCH_BLOCKS = round(1.0 / BLOCK_S)  # Outlasts the silence that a sentence may open with.
CONFIRMATIONS_OF_ONSET = 8  # Blocks. Over fewer, a vowel may fit a pitch period off.


@routine
def plan_onset_search(
    controller: Controller, observers: Observers, search: OnsetSearch, models: EchoModels
) -> None:
    can_move = not controller.delay_is_fixed and models.checkpoint.erle > 0
    is_warned, is_searching = controller.expects_step, controller.onset_blocks > 0
    if expect_step(controller, observers, can_move) and can_move:
        model = foreground(models)
        controller.was_warned = is_warned or (controller.was_warned and is_searching)
        controller.onset_blocks = SEARCH_BLOCKS + int(peak_delay(model) / len(model.pair.echo))
        models.is_predicting &= is_searching
        forget_confirmations(search)


@routine
def follow_onset(
    controller: Controller, observers: Observers, search: OnsetSearch, models: EchoModels, signals: Signals
) -> None:
    """Move the foreground as soon as another delay fits clearly better."""
    if controller.onset_blocks <= 0 or models.checkpoint.erle == 0:
        controller.onset_blocks = 0
        return
    controller.onset_blocks -= 1
    if not models.is_predicting:
        begin_prediction(models, len(search.errors) // 2, PAST_BLOCKS)
        forget_errors(search)
        for age in range(PAST_BLOCKS, 0, -1):
            note_prediction(search, predict_early(models, age))
    note_prediction(search, predict_early(models, 0))
    model = foreground(models)
    mic = held_mic(signals, len(model.pair.echo) + 1, 0)
    current_samples = model.next_delay_samples + model.peak_offset_samples
    if search_onset(search, mic, model.pair.emphasis, peak_delay(background(models)), current_samples):
        restore_checkpoint(models, search.peak_samples)
    # A player that has just started often stumbles once more, so a search that was asked for runs on.
    if search.confirmations >= CONFIRMATIONS_OF_ONSET and not controller.was_warned:
        controller.onset_blocks = 0
        end_jump(observers.delay)


@routine
def follow_known_step(
    controller: Controller, observers: Observers, models: EchoModels, extensions: Extensions
) -> None:
    samples, delay_samples = take_known_step(controller, observers), foreground(models).next_delay_samples
    shift_models(models, extensions, samples)
    move_foreground(models, delay_samples + samples)


@routine
def shift_models(models: EchoModels, extensions: Extensions, samples: float) -> None:
    """Every delay is known to have grown by that much."""
    _shift(foreground(models), samples)
    for index in range(len(extensions.slots)):
        _shift(extensions.slots[index].model, samples)
    models.checkpoint.delay_samples += samples
    models.checkpoint.lag_samples += samples
    models.is_predicting = False


@routine
def _shift(model: EchoModel, samples: float) -> None:
    model.reference.delay_samples = allowed_delay(model, model.reference.delay_samples + samples)
    model.next_delay_samples = allowed_delay(model, model.next_delay_samples + samples)
