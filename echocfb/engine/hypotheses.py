"""The running echo model, and a second one in which to try another delay.

A trial runs the second model over the recent past. It replaces the running one only if it would
have left clearly less echo, so a false peak in the correlation costs nothing that was learned.
"""

import math

from echocfb.alignment.drift import INITIAL_RATE_VARIANCE, doubt_timing
from echocfb.combination.kalman.filter import blend, clear, move_taps
from echocfb.combination.kalman.prior import copy_levels, doubt, forget_levels
from echocfb.compiled import Floats1, State, routine
from echocfb.dsp.history import recent
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import copy, dot
from echocfb.engine.checkpoint import Checkpoint
from echocfb.engine.echo_model import (
    RECENT_BLOCKS,
    EchoModel,
    allowed_delay,
    go_back,
    measure_levels,
    peak_delay,
    place_peak,
    step,
)
from echocfb.engine.inputs import Inputs
from echocfb.engine.leak import Leak

REPLAY_BLOCKS = 48  # A fresh model learns from this much of the past.
# The filters start this long before the strongest arrival, which need not be the first.
LEAD_BLOCKS = 3.25
MAX_LEAD_SHARE = 0.2  # Of a short tail.
WINNING_ERROR_SHARE = 0.75
# A first trial is compared with the microphone. Held vowels can predict a quarter of an unrelated
# voice, so it must do better than that unless its peak is beyond chance.
FIRST_ERROR_SHARE, FIRST_ERROR_SHARE_IF_SURE = 0.7, 0.95
SURE_SIGNIFICANCE = 9.0
# A peak this steady is believed even if no trial has won, as under a much louder local voice.
CONFIRMATIONS_TO_BELIEVE = 16
RESTORED_DOUBT = 0.003  # A saved filter comes back this uncertain, compared with a blank one.


class Hypotheses(State):
    models: list[EchoModel]
    running: int
    checkpoint: Checkpoint
    response: Floats1  # Scratch, as long as the tail.
    lead_samples: float
    found: bool
    delay_is_fixed: bool
    awaits_arrival: bool  # Another peak is being tried as a second echo, so the running model stays.
    changes: int  # Of the running model.
    rebuilds: int  # The times that its taps were moved or learned afresh.

    def __init__(self, models: list[EchoModel], fixed_delay_samples: float | None) -> None:
        first, kalman = models[0], models[0].pair.filters[0]
        self.models = models
        self.checkpoint = Checkpoint(kalman)
        self.response = reserved(kalman.uncertainty[0].size)
        self.lead_samples = min(LEAD_BLOCKS * len(kalman.output), MAX_LEAD_SHARE * len(self.response))
        self.delay_is_fixed = fixed_delay_samples is not None
        if fixed_delay_samples is not None:
            first.next_delay_samples = allowed_delay(first, fixed_delay_samples - self.lead_samples)
            first.reference.delay_samples = first.next_delay_samples


@routine
def running_model(state: Hypotheses) -> EchoModel:
    return state.models[state.running]


@routine
def try_fresh(state: Hypotheses, inputs: Inputs) -> None:
    """Try blank filters at the correlation's peak."""
    running, peak_samples = running_model(state), inputs.finder.delay_samples
    delay_samples = allowed_delay(running, peak_samples - state.lead_samples)
    if state.delay_is_fixed:
        delay_samples = running.reference.delay_samples
    trial = _prepare_trial(state, peak_samples - delay_samples)
    forget_levels(trial.pair.prior)
    go_back(trial, delay_samples, REPLAY_BLOCKS)
    measure_levels(trial, inputs, REPLAY_BLOCKS)
    state.rebuilds += _run_trial(state, inputs, delay_samples, REPLAY_BLOCKS, 1.0)


@routine
def try_checkpoint(state: Hypotheses, inputs: Inputs, delay_samples: float) -> bool:
    """Try the saved filter at a new delay. True if it won."""
    trial = _prepare_trial(state, state.checkpoint.peak_offset_samples)
    for index in range(len(trial.pair.filters)):
        blend(trial.pair.filters[index], state.checkpoint.kalman, 1.0, 1.0)
    return _run_trial(state, inputs, _fit_delay(state, trial, delay_samples), RECENT_BLOCKS, RESTORED_DOUBT)


@routine
def restore_checkpoint(state: Hypotheses, peak_samples: float) -> None:
    """Put the saved filter into the running model, with its strongest arrival at that delay."""
    model, checkpoint = running_model(state), state.checkpoint
    for index in range(len(model.pair.filters)):
        blend(model.pair.filters[index], checkpoint.kalman, 1.0, 1.0)
    place_peak(model, checkpoint.peak_offset_samples)
    doubt_timing(model.drift)
    go_back(model, _fit_delay(state, model, peak_samples - checkpoint.peak_offset_samples), 0)


@routine
def take_over(state: Hypotheses, source: EchoModel) -> None:
    """Make the running model a copy of another."""
    model = running_model(state)
    for index in range(len(model.pair.filters)):
        blend(model.pair.filters[index], source.pair.filters[index], 1.0, 1.0)
    copy_levels(source.pair.prior, model.pair.prior)
    place_peak(model, source.peak_offset_samples)
    model.drift.rate, model.mic_energy, model.error_energy = (
        source.drift.rate,
        source.mic_energy,
        source.error_energy,
    )
    doubt_timing(model.drift)
    go_back(model, allowed_delay(model, source.reference.delay_samples), -1)
    state.checkpoint.erle = 0.0
    state.rebuilds += 1


@routine
def unlearn_leak(state: Hypotheses, leak: Leak) -> None:
    """Go back to the last filter of a true echo, or to none."""
    model, checkpoint = running_model(state), state.checkpoint
    if state.found and peak_delay(model) >= leak.mic_first_samples and leak.unrelated_s > 0:
        return  # The far end is talking, and the filters are at its echo.
    saved_peak_samples = checkpoint.delay_samples + checkpoint.peak_offset_samples
    if checkpoint.erle > 0 and saved_peak_samples >= leak.mic_first_samples:
        model.drift.rate = checkpoint.drift_rate
        restore_checkpoint(state, saved_peak_samples)
        return
    for index in range(len(model.pair.filters)):
        clear(model.pair.filters[index])
    state.found, checkpoint.erle, model.mic_energy, model.error_energy = False, 0.0, 0.0, 0.0


@routine
def _fit_delay(state: Hypotheses, model: EchoModel, delay_samples: float) -> float:
    """The delay to use. What is missing from one too short to read is made up by moving the taps."""
    shortfall = math.ceil(allowed_delay(model, delay_samples) - delay_samples)
    if shortfall > 0:
        _move_filters(state, model, shortfall)
    return allowed_delay(model, delay_samples + max(shortfall, 0))


@routine
def slide(state: Hypotheses, later_samples: int) -> None:
    """Lengthen the running model's delay and move its taps earlier, which leaves its output the same."""
    model = running_model(state)
    _move_filters(state, model, later_samples)
    go_back(model, model.reference.delay_samples + later_samples, 0)


@routine
def _move_filters(state: Hypotheses, model: EchoModel, earlier_samples: int) -> None:
    for index in range(len(model.pair.filters)):
        move_taps(model.pair.filters[index], model.pair.transform, earlier_samples, state.response)
    place_peak(model, model.peak_offset_samples - earlier_samples)
    state.rebuilds += 1


@routine
def _prepare_trial(state: Hypotheses, peak_offset_samples: float) -> EchoModel:
    running, trial = running_model(state), state.models[1 - state.running]
    for index in range(len(trial.pair.filters)):
        clear(trial.pair.filters[index])
        copy(running.pair.filters[index].noise_power, trial.pair.filters[index].noise_power)
    copy_levels(running.pair.prior, trial.pair.prior)
    trial.pair.prior.is_hall = running.pair.prior.is_hall
    place_peak(trial, peak_offset_samples)
    trial.mic_energy = trial.error_energy = 0.0
    trial.drift.rate = running.drift.rate if state.found else 0.0
    trial.drift.rate_variance = running.drift.rate_variance if state.found else INITIAL_RATE_VARIANCE
    doubt_timing(trial.drift)
    return trial


@routine
def _run_trial(
    state: Hypotheses, inputs: Inputs, delay_samples: float, blocks: int, doubt_share: float
) -> bool:
    running, trial = running_model(state), state.models[1 - state.running]
    for index in range(len(trial.pair.filters)):
        doubt(trial.pair.filters[index], trial.pair.prior, doubt_share, 0)
    go_back(trial, delay_samples, blocks)
    for age in range(blocks, 0, -1):
        step(trial, inputs, age)
    trial_error = running_error = 0.0
    for index in range(RECENT_BLOCKS):
        trial_error += trial.recent_errors[index]
        running_error += running.recent_errors[index]
    if state.found:
        wins = trial_error < WINNING_ERROR_SHARE * running_error
    else:
        block = len(trial.pair.echo)
        mic = recent(inputs.mic, 0, RECENT_BLOCKS * block, inputs.lookahead_samples + block)
        sure = inputs.finder.correlation.significance > SURE_SIGNIFICANCE
        wins = trial_error < (FIRST_ERROR_SHARE_IF_SURE if sure else FIRST_ERROR_SHARE) * dot(mic, mic)
        wins |= inputs.finder.confirmations >= CONFIRMATIONS_TO_BELIEVE
    if wins:
        state.running, state.found = 1 - state.running, True
        state.changes += 1
    return wins
