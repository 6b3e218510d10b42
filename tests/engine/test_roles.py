"""Who may change what: an observer only itself, and only the controller a decision."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from effects import Effects

import echocfb
from echocfb import EchoCanceller, PushCanceller
from echocfb.canceller import kernel_of
from echocfb.compiled import State, routine
from echocfb.compiled.lanes import splat, store
from echocfb.dsp.history import recent
from echocfb.dsp.vectors import fill
from echocfb.engine.models.echo_models import background, promote
from echocfb.engine.observers.meters import Meters
from echocfb.study.evaluation.field_cases.loopbacks import LOOPBACK_RATE, RATE, make_loopback

pytestmark = pytest.mark.slow

ENGINES = ["kalman", "nlms"]
OBSERVERS = (
    ".observers.",
    "alignment.correlation",
    "alignment.causal_correlation",
    "alignment.delay_estimator",
)
CONTROLLER = (".engine.control.", ".core.queue_control")
# Shared, and of no meaning between two calls.
SCRATCH = {
    "Transform": ("columns", "tile", "unwanted"),
    "Window": ("frame",),
    "Interpolator": ("from_kernel", "to_kernel"),
    "Correlation": ("energies", "padded", "curve"),
}
DECIDED = ("Controller", "QueueControl", "ExtensionSchedule", "EchoModels", "Checkpoint")


def is_observer(thing):
    return any(part in thing.__module__ for part in OBSERVERS)


def is_controller(thing):
    return any(part in thing.__module__ for part in CONTROLLER)


def effects_of(canceller):
    kernel, stream = kernel_of(canceller._canceller)
    return Effects(kernel._function, stream)


@cache
def kernel_effects(components):
    return effects_of(PushCanceller(RATE, components=components))


def lasting(effects, places):
    holders = ((place, *effects.holders[place]) for place in places)
    return {place for place, state, name in holders if name not in SCRATCH.get(type(state).__name__, ())}


def writes_by_observers_to_others(effects):
    """An observer's routine may change only the arguments whose class is of its own module."""
    found = set()
    for call in filter(lambda call: is_observer(call.function), effects.results):
        states = (each for value in call.arguments for each in value if isinstance(each, State))
        own = tuple(f"{effects.paths[id(s)]}." for s in states if s.__module__ == call.function.__module__)
        places = lasting(effects, effects.writes(call))
        found |= {(call.function.__name__, place) for place in places if not place.startswith(own)}
    return found


def writes_by_others_to_observers(effects):
    observed = tuple(effects.paths[id(s)] + "." for s, _ in effects.holders.values() if is_observer(s))
    places = lasting(effects, effects.writes(effects.root, is_observer))
    return {place for place in places if place.startswith(observed)}


def decisions_outside_the_controller(effects):
    holders = ((place, *effects.holders[place]) for place in effects.writes(effects.root, is_controller))
    return {place for place, state, name in holders if type(state).__name__ in DECIDED or name == "stage"}


RULES = [writes_by_observers_to_others, writes_by_others_to_observers, decisions_outside_the_controller]


@pytest.mark.parametrize("components", ENGINES)
@pytest.mark.parametrize("rule", RULES)
def test_there_are_no(rule, components):
    assert rule(kernel_effects(components)) == set()


def test_every_observer_is_reached():
    files = {str(path) for path in Path(echocfb.__file__).parent.glob("*/observers/[a-z]*.py")}
    assert files and files <= {
        call.function.__code__.co_filename for call in kernel_effects("kalman").results
    }


@pytest.mark.parametrize("components", ENGINES)
def test_the_kernel_changes_nothing_that_its_source_did_not_show(components):
    canceller = PushCanceller(RATE, reference_rate=LOOPBACK_RATE, components=components, tail_ms=64)
    canceller.push_reference(np.zeros(1))
    effects = effects_of(canceller)
    fields = {place: field for place, field in effects.holders.items() if ".buffers." not in place}
    values = {place: getattr(*field) for place, field in fields.items()}
    before = {
        place: np.copy(value)
        for place, value in values.items()
        if not isinstance(value, State | list) and effects.paths.get(id(value), place) == place
    }
    make_loopback(seconds=4, opens_early_s=0.5, second_loudspeaker=(300, 0)).through(canceller)
    changed = {place for place, value in before.items() if not np.array_equal(value, getattr(*fields[place]))}
    by_host = {"stream.core.pushed.queue.samples", "stream.core.pushed.queue.written"}
    assert len(changed) > 200 and changed - by_host <= effects.writes(effects.root)


def _clear_background(meters: Meters, engine):
    if meters.blocks == -1:
        fill(background(engine.models).pair.filters[0].coefficients[0, 0, 0], 0.0)


def _touch_history(meters: Meters, engine):
    _, samples = meters.blocks, recent(engine.signals.mic, 0, 16, 0)
    store(samples[1:], 0, splat(0))


def _nudge_other_observer(meters: Meters, engine):
    engine.observers.delay.confirmations += meters.blocks


def _erase_estimate(meters: Meters, engine):
    engine.observers.delay.jumped = False


def _switch_models(meters: Meters, engine):
    promote(engine.models)


def _run_planted(engine):
    planted(engine.observers.meters, engine)  # noqa: F821


@pytest.mark.parametrize(
    "function, module, rule",
    [
        (_clear_background, Meters.__module__, writes_by_observers_to_others),
        (_touch_history, Meters.__module__, writes_by_observers_to_others),
        (_nudge_other_observer, Meters.__module__, writes_by_observers_to_others),
        (_erase_estimate, "echocfb.engine.control.delay", writes_by_others_to_observers),
        (_switch_models, "echocfb.engine.block_engine", decisions_outside_the_controller),
    ],
)
def test_a_planted_write_is_found(function, module, rule, monkeypatch):
    monkeypatch.setattr(function, "__module__", module)
    monkeypatch.setitem(globals(), "planted", routine(function))
    assert rule(Effects(_run_planted, EchoCanceller(RATE)._engines[0]))
