"""The foreground echo model, whose estimate is subtracted, and a background one for trials.

A trial runs the background model over the recent past, so a false peak in the correlation costs nothing that
was learned.
"""

import math

from echocfb.alignment.aligned_reference import advance
from echocfb.alignment.drift import INITIAL_RATE_VARIANCE, inflate_timing_variance
from echocfb.combination.kalman.filter import blend, clear, move_taps, predict
from echocfb.combination.kalman.prior import copy_levels, forget_levels, inflate_covariance
from echocfb.compiled import Floats1, State, routine
from echocfb.dsp.framing import Framing
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import copy
from echocfb.engine.models.checkpoint import Checkpoint
from echocfb.engine.models.echo_model import (
    RECENT_BLOCKS,
    EchoModel,
    allowed_delay,
    go_back,
    measure_levels,
    peak_delay,
    place_peak,
    step,
)
from echocfb.engine.signals import Signals

MIN_PARTITIONS = 3  # The filters start before the strongest arrival, and must reach past it.
REPLAY_BLOCKS = 48  # A fresh model learns from this much of the past.
# The filters start this long before the strongest arrival, which need not be the first.
LEAD_BLOCKS = 3.25
MAX_LEAD_SHARE = 0.2  # Of a short tail.
RESTORED_UNCERTAINTY = 0.003  # Of a saved filter that comes back, compared with a blank one.


def partitions_of(framing: Framing, tail_ms: float) -> int:
    return max(framing.blocks(tail_ms), MIN_PARTITIONS)


def lead_samples(block_samples: int, partitions: int) -> float:
    return min(LEAD_BLOCKS * block_samples, MAX_LEAD_SHARE * (partitions * block_samples))


class EchoModels(State):
    both: list[EchoModel]
    foreground_index: int
    checkpoint: Checkpoint
    response: Floats1  # Scratch, as long as the tail.
    lead_samples: float
    is_predicting: bool  # The background model holds the checkpoint, for `predict_early`.
    changes: int  # Of the foreground model.
    rebuilds: int  # The times that its taps were moved or learned afresh.

    def __init__(self, both: list[EchoModel], fixed_delay_samples: float | None) -> None:
        first, kalman = both[0], both[0].pair.filters[0]
        self.both = both
        self.checkpoint = Checkpoint(kalman)
        self.response = reserved(kalman.uncertainty[0].size)
        self.lead_samples = lead_samples(len(kalman.output), len(kalman.bins))
        if fixed_delay_samples is not None:
            first.next_delay_samples = allowed_delay(first, fixed_delay_samples - self.lead_samples)
            first.reference.delay_samples = first.next_delay_samples


@routine
def foreground(models: EchoModels) -> EchoModel:
    return models.both[models.foreground_index]


@routine
def background(models: EchoModels) -> EchoModel:
    return models.both[1 - models.foreground_index]


@routine
def promote(models: EchoModels) -> None:
    models.foreground_index = 1 - models.foreground_index
    models.changes += 1


@routine
def try_fresh(
    models: EchoModels, signals: Signals, delay_samples: float, peak_samples: float, keeps_drift: bool
) -> None:
    """Let blank filters learn the recent past, in the background."""
    trial = _prepare_trial(models, peak_samples - delay_samples, keeps_drift)
    forget_levels(trial.pair.prior)
    go_back(trial, delay_samples, REPLAY_BLOCKS)
    measure_levels(trial, signals, REPLAY_BLOCKS)
    _run_trial(trial, signals, delay_samples, REPLAY_BLOCKS, 1.0)


@routine
def try_checkpoint(models: EchoModels, signals: Signals, delay_samples: float) -> None:
    """Run the saved filter at a new delay, in the background."""
    trial = _prepare_trial(models, models.checkpoint.peak_offset_samples, True)
    for index in range(len(trial.pair.filters)):
        blend(trial.pair.filters[index], models.checkpoint.kalman, 1.0, 1.0)
    _run_trial(trial, signals, _fit_delay(models, trial, delay_samples), RECENT_BLOCKS, RESTORED_UNCERTAINTY)


@routine
def begin_prediction(models: EchoModels, earlier_samples: int, past_blocks: int) -> None:
    """Put the saved filter into the background, up to that much ahead of the foreground's echo."""
    model, spare, checkpoint = foreground(models), background(models), models.checkpoint
    blend(spare.pair.filters[0], checkpoint.kalman, 1.0, 1.0)
    # Without most of its lead, the filter can be tried at shorter delays.
    cut_samples = max(int(checkpoint.peak_offset_samples) - len(model.pair.echo) // 2, 0)
    move_taps(spare.pair.filters[0], model.pair.transform, cut_samples, models.response)
    spare.peak_offset_samples = checkpoint.peak_offset_samples - cut_samples
    delay_samples = allowed_delay(model, peak_delay(model) - spare.peak_offset_samples - earlier_samples)
    go_back(spare, delay_samples, past_blocks)
    models.is_predicting = True


@routine
def predict_early(models: EchoModels, age_blocks: int) -> Floats1:
    """That filter's next block, pre-emphasised. It learns nothing."""
    reference, kalman = background(models).reference, background(models).pair.filters[0]
    advance(reference, reference.delay_samples, age_blocks)
    predict(kalman, reference.transform, reference.spectra, reference.newest)
    return kalman.output


@routine
def restore_checkpoint(models: EchoModels, peak_samples: float) -> None:
    """Put the saved filter into the foreground, with its strongest arrival at that delay."""
    model, checkpoint = foreground(models), models.checkpoint
    for index in range(len(model.pair.filters)):
        blend(model.pair.filters[index], checkpoint.kalman, 1.0, 1.0)
    place_peak(model, checkpoint.peak_offset_samples)
    inflate_timing_variance(model.drift)
    go_back(model, _fit_delay(models, model, peak_samples - checkpoint.peak_offset_samples), 0)


@routine
def take_over(models: EchoModels, source: EchoModel) -> None:
    """Make the foreground model a copy of another."""
    model = foreground(models)
    for index in range(len(model.pair.filters)):
        blend(model.pair.filters[index], source.pair.filters[index], 1.0, 1.0)
    copy_levels(source.pair.prior, model.pair.prior)
    place_peak(model, source.peak_offset_samples)
    model.drift.rate = source.drift.rate
    model.mic_energy, model.error_energy = source.mic_energy, source.error_energy
    inflate_timing_variance(model.drift)
    go_back(model, allowed_delay(model, source.reference.delay_samples), -1)
    models.checkpoint.erle = 0.0
    models.rebuilds += 1


@routine
def unlearn(models: EchoModels) -> None:
    model = foreground(models)
    for index in range(len(model.pair.filters)):
        clear(model.pair.filters[index])
    models.checkpoint.erle = model.mic_energy = model.error_energy = 0.0


@routine
def slide(models: EchoModels, later_samples: int) -> None:
    """Lengthen the foreground's delay and move its taps earlier, which leaves its output the same."""
    model = foreground(models)
    _move_filters(models, model, later_samples)
    go_back(model, model.reference.delay_samples + later_samples, 0)


@routine
def move_foreground(models: EchoModels, delay_samples: float) -> None:
    """Its echo has moved, and the filters with it."""
    go_back(foreground(models), _fit_delay(models, foreground(models), delay_samples), 0)


@routine
def _fit_delay(models: EchoModels, model: EchoModel, delay_samples: float) -> float:
    """The delay to use. What is missing from one too short to read is made up by moving the taps."""
    shortfall = math.ceil(allowed_delay(model, delay_samples) - delay_samples)
    if shortfall > 0:
        _move_filters(models, model, shortfall)
    return allowed_delay(model, delay_samples + max(shortfall, 0))


@routine
def _move_filters(models: EchoModels, model: EchoModel, earlier_samples: int) -> None:
    for index in range(len(model.pair.filters)):
        move_taps(model.pair.filters[index], model.pair.transform, earlier_samples, models.response)
    place_peak(model, model.peak_offset_samples - earlier_samples)
    models.rebuilds += 1


@routine
def _prepare_trial(models: EchoModels, peak_offset_samples: float, keeps_drift: bool) -> EchoModel:
    running, trial = foreground(models), background(models)
    models.is_predicting = False
    for index in range(len(trial.pair.filters)):
        clear(trial.pair.filters[index])
        copy(running.pair.filters[index].noise_power, trial.pair.filters[index].noise_power)
    copy_levels(running.pair.prior, trial.pair.prior)
    trial.pair.prior.is_hall = running.pair.prior.is_hall
    place_peak(trial, peak_offset_samples)
    trial.mic_energy = trial.error_energy = 0.0
    trial.drift.rate = running.drift.rate if keeps_drift else 0.0
    trial.drift.rate_variance = running.drift.rate_variance if keeps_drift else INITIAL_RATE_VARIANCE
    inflate_timing_variance(trial.drift)
    return trial


@routine
def _run_trial(
    trial: EchoModel, signals: Signals, delay_samples: float, blocks: int, uncertainty: float
) -> None:
    for index in range(len(trial.pair.filters)):
        inflate_covariance(trial.pair.filters[index], trial.pair.prior, uncertainty, 0)
    go_back(trial, delay_samples, blocks)
    for age in range(blocks, 0, -1):
        step(trial, signals, age)
