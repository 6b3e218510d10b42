"""The delay's decisions for `lms` and `nlms`, which have no background model to try a peak in."""

from echocfb.compiled import routine
from echocfb.engine.control.sparing import peak_may_be_crosstalk
from echocfb.engine.control.states import SEARCHING, TRACKING, Controller
from echocfb.engine.observers.observers import Observers

CONFIRMATIONS_TO_LOCK, CONFIRMATIONS_TO_MOVE = 3, 12


@routine
def accepts_peak(controller: Controller, observers: Observers) -> bool:
    estimator = observers.delay
    needed = CONFIRMATIONS_TO_MOVE if controller.echo == TRACKING else CONFIRMATIONS_TO_LOCK
    if estimator.confirmations < needed or estimator.delay_samples < -1:
        return False
    if peak_may_be_crosstalk(controller, observers, False):
        return False
    controller.echo = TRACKING
    return True


@routine
def drop_crosstalk_peak(controller: Controller, delay_samples: float) -> None:
    if controller.has_new_crosstalk and delay_samples < controller.mic_first_samples:
        controller.echo = SEARCHING
