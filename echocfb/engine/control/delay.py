"""The delay's policy, as far as both engines share it: which peak may be followed, and when to start again.

How the filters then get there depends on their kind: see trials.py and steps.py, or per_sample.py.
"""

from echocfb.alignment.delay_estimator import move_peak, start_afresh, was_chance
from echocfb.compiled import routine
from echocfb.engine.control.sparing import peak_may_be_crosstalk
from echocfb.engine.control.states import SEARCHING, Controller
from echocfb.engine.observers.observers import Observers, look_for_echo
from echocfb.engine.signals import Signals


@routine
def warn_of_step(controller: Controller) -> None:
    """The delay may just have jumped."""
    controller.expects_step = True


@routine
def expect_step(controller: Controller, observers: Observers, follows_pauses: bool) -> bool:
    """True if the search for the delay starts again. Players start each sound anew, so a pause may count."""
    may_have_stepped = controller.expects_step or (observers.meters.resumes and follows_pauses)
    if may_have_stepped:
        start_afresh(observers.delay, True)
    controller.expects_step = False
    return may_have_stepped


@routine
def take_known_step(controller: Controller, observers: Observers) -> float:
    """Returns by how many samples the filters have to move."""
    samples, controller.known_step_samples = controller.known_step_samples, 0.0
    move_peak(observers.delay, samples)
    return samples


@routine
def has_peak_to_follow(
    controller: Controller, observers: Observers, signals: Signals, cancels_true_echo: bool, has_worked: bool
) -> bool:
    """Have this block searched. If the filters' peak was chance, and they never worked, it is given up."""
    if look_for_echo(observers, signals):
        return not peak_may_be_crosstalk(controller, observers, cancels_true_echo)
    if was_chance(observers.delay) and not has_worked:
        controller.echo = SEARCHING
    return False


@routine
def must_slide(later_samples: float, lead_samples: float, tail_samples: int) -> bool:
    """Whether a peak that is so much later than the filters expect it is too near their edge."""
    return not -lead_samples / 2 <= later_samples <= tail_samples / 4
