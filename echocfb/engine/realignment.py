"""What to do when the echo is found, or found somewhere else.

A peak in the correlation is only a suggestion. A second model is set up to match it and run over
the recent past; it replaces the running one only if it would have left clearly less echo.
"""

from echocfb.alignment.drift import INITIAL_RATE_VARIANCE, doubt_timing
from echocfb.combination.kalman import KalmanFilter, move_taps
from echocfb.combination.kalman_pair import blend
from echocfb.combination.kalman_prior import doubt, expect_peak_in, forget_levels
from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.dsp.vectors import copy
from echocfb.engine.checkpoint import Checkpoint, matching_delay, save_if_good
from echocfb.engine.echo_model import (
    RECENT_BLOCKS,
    EchoModel,
    allowed_delay,
    go_back,
    measure_levels,
    recent_erle,
    step,
)
from echocfb.engine.inputs import Inputs

REPLAY_BLOCKS = 64  # A fresh model learns from this much of the past.
LEAD_BLOCKS = 1.5  # The filters start this long before the strongest arrival.
CONFIRMATIONS_TO_LOCK = 3
CONFIRMATIONS_TO_RELEARN = 4
CONFIRMATIONS_TO_RECENTRE = 32
WINNING_ERROR_SHARE = 0.75
SMALLEST_STEP_BLOCKS = 0.012
RESTORED_DOUBT = 0.003


class Hypotheses(State):
    models: list[EchoModel]  # One runs; the other is for trials.
    running: int
    checkpoint: Checkpoint
    blank: KalmanFilter
    response: Floats1
    found: bool
    delay_is_fixed: bool
    tried_delay_samples: float
    tries: int
    changes: int

    def __init__(self, models: list[EchoModel], fixed_delay_samples: float | None) -> None:
        kalman = models[0].pair.filters[0]
        self.models = models
        self.checkpoint = Checkpoint(kalman)
        self.blank = KalmanFilter(0.0, len(kalman.coefficients), kalman.bins)
        self.response = zeros(kalman.uncertainty[0].size)
        self.delay_is_fixed = fixed_delay_samples is not None
        if fixed_delay_samples is not None:
            delay_samples = allowed_delay(models[0], fixed_delay_samples - LEAD_BLOCKS * len(kalman.output))
            models[0].next_delay_samples = models[0].reference.delay_samples = delay_samples


@routine
def _prepare_trial(state: Hypotheses, start: KalmanFilter, peak_offset_samples: float) -> EchoModel:
    running, trial = state.models[state.running], state.models[1 - state.running]
    for index in range(len(trial.pair.filters)):
        blend(trial.pair.filters[index], start, 1.0, 1.0)
        copy(running.pair.filters[index].noise_power, trial.pair.filters[index].noise_power)
    prior = trial.pair.prior
    copy(running.pair.prior.mic_power, prior.mic_power)
    copy(running.pair.prior.reference_power, prior.reference_power)
    copy(running.pair.prior.echo_gain, prior.echo_gain)
    prior.reference_level = running.pair.prior.reference_level
    trial.peak_offset_samples = peak_offset_samples
    expect_peak_in(prior, int(peak_offset_samples / len(trial.pair.echo)))
    trial.mic_energy = trial.error_energy = 0.0
    trial.drift.rate = running.drift.rate if state.found else 0.0
    trial.drift.rate_variance = running.drift.rate_variance if state.found else INITIAL_RATE_VARIANCE
    doubt_timing(trial.drift)
    return trial


@routine
def _run_trial(
    state: Hypotheses, inputs: Inputs, delay_samples: float, blocks: int, doubt_share: float
) -> bool:
    running, trial = state.models[state.running], state.models[1 - state.running]
    for index in range(len(trial.pair.filters)):
        doubt(trial.pair.filters[index], trial.pair.prior, doubt_share)
    go_back(trial, delay_samples, blocks)
    for age in range(blocks, 0, -1):
        step(trial, inputs, age)
    trial_error = running_error = 0.0
    for index in range(RECENT_BLOCKS):
        trial_error += trial.recent_errors[index]
        running_error += running.recent_errors[index]
    wins = not state.found or trial_error < WINNING_ERROR_SHARE * running_error
    if wins:
        state.running = 1 - state.running
        state.found = True
        state.changes += 1
    return wins


@routine
def _try_fresh(state: Hypotheses, inputs: Inputs) -> None:
    running, peak_samples = state.models[state.running], inputs.finder.delay_samples
    delay_samples = allowed_delay(running, peak_samples - LEAD_BLOCKS * len(running.pair.echo))
    if state.delay_is_fixed:
        delay_samples = running.reference.delay_samples
    trial = _prepare_trial(state, state.blank, peak_samples - delay_samples)
    forget_levels(trial.pair.prior)
    go_back(trial, delay_samples, REPLAY_BLOCKS)
    measure_levels(trial, inputs, REPLAY_BLOCKS)
    _run_trial(state, inputs, delay_samples, REPLAY_BLOCKS, 1.0)


@routine
def _shift_filters(state: Hypotheses, model: EchoModel, earlier_samples: int) -> None:
    for index in range(len(model.pair.filters)):
        move_taps(model.pair.filters[index], model.pair.transform, earlier_samples, state.response)
    model.peak_offset_samples -= earlier_samples
    expect_peak_in(model.pair.prior, int(model.peak_offset_samples / len(model.pair.echo)))


@routine
def _try_checkpoint(state: Hypotheses, inputs: Inputs) -> bool:
    running, checkpoint = state.models[state.running], state.checkpoint
    if checkpoint.erle == 0 or recent_erle(running) > 0.5 * checkpoint.erle:
        return False
    delay_samples = matching_delay(checkpoint, inputs.finder.correlation)
    smallest_step = SMALLEST_STEP_BLOCKS * len(running.pair.echo)
    if abs(delay_samples - running.reference.delay_samples) < smallest_step:
        return False
    # A delay that keeps failing is tried less and less often.
    state.tries = state.tries + 1 if abs(delay_samples - state.tried_delay_samples) < smallest_step else 1
    state.tried_delay_samples = delay_samples
    if state.tries & (state.tries - 1):
        return False
    trial = _prepare_trial(state, checkpoint.kalman, checkpoint.peak_offset_samples)
    shortfall = allowed_delay(trial, delay_samples) - delay_samples
    if shortfall > 0:
        _shift_filters(state, trial, int(shortfall) + 1)
        delay_samples += int(shortfall) + 1
    return _run_trial(state, inputs, allowed_delay(trial, delay_samples), RECENT_BLOCKS, RESTORED_DOUBT)


@routine
def _recentre(state: Hypotheses, peak_offset_samples: float) -> None:
    """Accept another arrival as the strongest, and slide the filters if it is near their edge."""
    model = state.models[state.running]
    lead_samples, delay_samples = LEAD_BLOCKS * len(model.pair.echo), model.reference.delay_samples
    model.peak_offset_samples = peak_offset_samples
    if lead_samples / 2 <= peak_offset_samples <= lead_samples + len(state.response) / 4:
        return
    shift_samples = int(
        allowed_delay(model, delay_samples + peak_offset_samples - lead_samples) - delay_samples
    )
    if shift_samples:
        _shift_filters(state, model, shift_samples)
        go_back(model, delay_samples + shift_samples, 0)


@routine
def realign(state: Hypotheses, inputs: Inputs) -> None:
    """Act on a clear peak in the correlation, before the current block is processed."""
    finder, running = inputs.finder, state.models[state.running]
    confirmations = finder.confirmations
    if finder.delay_samples < 0:
        return
    if state.found and not state.delay_is_fixed and _try_checkpoint(state, inputs):
        return
    offset_samples = finder.delay_samples - running.reference.delay_samples
    moved = abs(offset_samples - running.peak_offset_samples) > finder.same_peak_samples
    if not state.found:
        relearn = confirmations >= CONFIRMATIONS_TO_LOCK
    elif state.delay_is_fixed:
        return
    elif confirmations % CONFIRMATIONS_TO_RECENTRE == 0:
        _recentre(state, offset_samples)
        return
    else:
        relearn = (
            moved and confirmations >= CONFIRMATIONS_TO_RELEARN and not confirmations & (confirmations - 1)
        )
    if relearn:
        _try_fresh(state, inputs)
    elif state.found and not moved:
        save_if_good(state.checkpoint, running, finder.correlation)
