"""Finds the new delay within a block or two of the echo's return, when it may have stepped.

The correlation needs tenths of a second, which is the first word of every sentence of a voice agent. But
the room is known: the last good filter predicts the echo's waveform, early, and that prediction is slid
along the microphone. Only the right delay leaves almost nothing.
"""

from echocfb.alignment.aligned_reference import advance, rewind
from echocfb.combination.kalman.filter import blend, move_taps, predict
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, repeat, splat, store
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import History, append, recent
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import TINY_POWER, copy
from echocfb.engine.models.echo_model import EchoModel, allowed_delay, peak_delay
from echocfb.engine.models.echo_models import EchoModels, background, foreground
from echocfb.engine.signals import Signals, held_mic

REACH_BLOCKS = 14  # To either side: 112 ms. Larger steps are left to the correlation.
SEARCH_BLOCKS = round(1.0 / BLOCK_S)  # Outlasts the silence that a sentence may open with.
COMPARED_SAMPLES = 128  # Of each block, so that the cost grows with the rate and not with its square.
MEMORY = 0.8  # Per block.
CLEAR_ERROR_SHARE = 0.5
SMALLEST_STEP_SAMPLES = 0.1


class OnsetSearch(State):
    """It borrows the background model's filter and reference, which are idle between trials."""

    peak_samples: float  # The delay that fits best.
    confirmations: int  # Blocks in which the foreground's delay clearly fitted, since it last moved.
    blocks_left: int
    trials: int  # When it began: each later one has overwritten what it borrowed.
    peak_offset_samples: float
    predictions: History
    block: Floats2
    mic_energy: float  # The error of a delay whose echo is not due yet.
    errors: Floats1  # Energies by delay, the longest first.

    def __init__(self, block_samples: int) -> None:
        self.predictions = History(1, 2 * REACH_BLOCKS + 1, 2 * REACH_BLOCKS + 1, block_samples, reserved)
        self.block = zeros(1, block_samples)
        self.errors = reserved(2 * REACH_BLOCKS * block_samples)


@routine
def plan_search(search: OnsetSearch, model: EchoModel) -> None:
    if search.blocks_left == 0:
        search.trials = -1
    search.blocks_left, search.confirmations = (
        SEARCH_BLOCKS + int(peak_delay(model) / len(model.pair.echo)),
        0,
    )


@routine
def search_onset(search: OnsetSearch, models: EchoModels, signals: Signals) -> bool:
    """Take in the current block. True if `peak_samples` fits clearly better than the foreground's delay."""
    model, spare = foreground(models), background(models)
    if search.trials != models.trials:
        _begin(search, models)
    search.blocks_left -= 1
    _predict(search, spare, 0)
    _compare(search, signals, model.pair.emphasis)
    errors, longest = search.errors, spare.reference.delay_samples + len(search.errors) - 1
    current = longest - model.next_delay_samples - model.peak_offset_samples + search.peak_offset_samples
    best = _lowest(errors)
    search.peak_samples = longest - best + search.peak_offset_samples
    clear_error = _error_at(errors, best) / CLEAR_ERROR_SHARE
    fits = clear_error < search.mic_energy
    wins = fits and clear_error < _error_at(errors, current) and abs(best - current) > SMALLEST_STEP_SAMPLES
    search.confirmations = 0 if wins else search.confirmations + (fits and abs(best - current) < 1)
    return wins


@routine
def _begin(search: OnsetSearch, models: EchoModels) -> None:
    """Around the foreground's delay."""
    model, spare, checkpoint = foreground(models), background(models), models.checkpoint
    blend(spare.pair.filters[0], checkpoint.kalman, 1.0, 1.0)
    # Without most of its lead, the filter can be tried at shorter delays.
    cut_samples = max(int(checkpoint.peak_offset_samples) - len(model.pair.echo) // 2, 0)
    move_taps(spare.pair.filters[0], model.pair.transform, cut_samples, models.response)
    search.peak_offset_samples = checkpoint.peak_offset_samples - cut_samples
    shortest_samples = peak_delay(model) - search.peak_offset_samples - len(search.errors) // 2
    rewind(spare.reference, allowed_delay(model, shortest_samples), 2 * REACH_BLOCKS + 1)
    for age in range(2 * REACH_BLOCKS, 0, -1):
        _predict(search, spare, age)
    for lag in range(0, len(search.errors), LANES):
        store(search.errors, lag, splat(0))
    search.mic_energy, search.trials = 0.0, models.trials


@routine
def _predict(search: OnsetSearch, spare: EchoModel, age_blocks: int) -> None:
    reference, kalman = spare.reference, spare.pair.filters[0]
    advance(reference, reference.delay_samples, age_blocks)
    predict(kalman, reference.transform, reference.spectra, reference.newest)
    copy(kalman.output, search.block[0])
    append(search.predictions, search.block)


@routine
def _compare(search: OnsetSearch, signals: Signals, emphasis: float) -> None:
    mic, errors = search.block[0], search.errors
    plain = held_mic(signals, len(mic) + 1, 0)
    for n in range(0, len(mic), LANES):
        store(mic, n, load(plain, n + 1) - load(plain, n) * emphasis)
    predictions = recent(search.predictions, 0, len(mic) + len(errors) - 1, 0)
    stride = max(len(mic) // COMPARED_SAMPLES, 1)
    search.mic_energy = search.mic_energy * MEMORY + TINY_POWER
    for n in range(0, len(mic), stride):
        search.mic_energy += mic[n] * mic[n]
    for lag in range(0, len(errors), LANES):
        energy = load(errors, lag) * MEMORY + TINY_POWER
        for n in range(0, len(mic), stride):
            error = load(predictions, lag + n) - repeat(mic, n)
            energy += error * error
        store(errors, lag, energy)


@routine
def _lowest(errors: Floats1) -> float:
    """Where the error is least, between the samples, by a parabola."""
    at = 1
    for lag in range(2, len(errors) - 1):
        if errors[lag] < errors[at]:
            at = lag
    curvature = errors[at - 1] - 2 * errors[at] + errors[at + 1]
    return at + min(max(0.5 * (errors[at - 1] - errors[at + 1]) / max(curvature, TINY_POWER), -0.5), 0.5)


@routine
def _error_at(errors: Floats1, lag: float) -> float:
    at = min(max(round(lag), 1), len(errors) - 2)
    offset = min(max(lag - at, -1.0), 1.0)
    curvature = errors[at - 1] - 2 * errors[at] + errors[at + 1]
    return errors[at] + 0.5 * offset * (errors[at + 1] - errors[at - 1] + offset * curvature)
