"""How `lms` and `nlms` follow a peak. They have no background model to try it in, so they wait longer."""

from echocfb.compiled import routine
from echocfb.engine.control.delay import expect_step, has_peak_to_follow, must_slide, take_known_step
from echocfb.engine.control.states import SEARCHING, TRACKING, Controller
from echocfb.engine.models.sample_model import SampleModel, slide
from echocfb.engine.observers.observers import Observers
from echocfb.engine.signals import Signals

CONFIRMATIONS_TO_LOCK, CONFIRMATIONS_TO_MOVE = 3, 12


@routine
def steer_delay(controller: Controller, observers: Observers, model: SampleModel, signals: Signals) -> None:
    """At the end of a block."""
    if controller.known_step_samples:
        _move(model, signals, round(take_known_step(controller, observers)))
    expect_step(controller, observers, False)
    if has_peak_to_follow(controller, observers, signals, False, False):
        _follow_peak(controller, observers, model, signals)
    if controller.has_new_crosstalk and model.peak_samples < controller.mic_first_samples:
        controller.echo = SEARCHING


@routine
def _follow_peak(controller: Controller, observers: Observers, model: SampleModel, signals: Signals) -> None:
    estimator = observers.delay
    needed = CONFIRMATIONS_TO_MOVE if controller.echo == TRACKING else CONFIRMATIONS_TO_LOCK
    if estimator.confirmations < needed or estimator.delay_samples < -1:
        return
    controller.echo, model.peak_samples = TRACKING, estimator.delay_samples
    later_samples = max(round(model.peak_samples) - model.lead_samples, 0) - model.bulk_delay_samples
    if not controller.delay_is_fixed and must_slide(later_samples, model.lead_samples, model.past.shape[1]):
        slide(model, signals, later_samples)


@routine
def _move(model: SampleModel, signals: Signals, samples: int) -> None:
    """The echo has moved. Where the delay cannot follow, the taps do."""
    model.peak_samples += samples
    model.bulk_delay_samples += samples
    allowed_samples = min(max(model.bulk_delay_samples, 0), model.max_delay_samples)
    slide(model, signals, allowed_samples - model.bulk_delay_samples)
