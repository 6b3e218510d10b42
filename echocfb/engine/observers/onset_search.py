"""Finds the new delay within a block or two of the echo's return, when it may have stepped.

The correlation needs tenths of a second, which is the first word of every sentence of a voice agent. But
the room is known: the last good filter predicts the echo's waveform, early, and that prediction is slid
along the microphone. Only the right delay leaves almost nothing.
"""

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, repeat, store
from echocfb.dsp.history import History, append, recent
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import TINY_POWER, copy, fill

REACH_BLOCKS = 14  # To either side: 112 ms. Larger steps are left to the correlation.
PAST_BLOCKS = 2 * REACH_BLOCKS  # Of the prediction, that a comparison needs.
COMPARED_SAMPLES = 128  # Of each block, so that the cost grows with the rate and not with its square.
MEMORY = 0.8  # Per block.
CLEAR_ERROR_SHARE = 0.5
SMALLEST_STEP_SAMPLES = 0.1


class OnsetSearch(State):
    peak_samples: float  # The delay that fits best.
    confirmations: int  # Blocks in which the foreground's delay clearly fitted, since it last moved.
    predictions: History
    block: Floats2
    mic_energy: float  # The error of a delay whose echo is not due yet.
    errors: Floats1  # Energies by delay, the longest first.

    def __init__(self, block_samples: int) -> None:
        self.predictions = History(1, PAST_BLOCKS + 1, PAST_BLOCKS + 1, block_samples, reserved)
        self.block = zeros(1, block_samples)
        self.errors = reserved(PAST_BLOCKS * block_samples)


@routine
def forget_errors(search: OnsetSearch) -> None:
    fill(search.errors, 0.0)
    search.mic_energy = 0.0


@routine
def forget_confirmations(search: OnsetSearch) -> None:
    search.confirmations = 0


@routine
def note_prediction(search: OnsetSearch, prediction: Floats1) -> None:
    """Take in a block of the echo, pre-emphasised, as it would be at the shortest delay that is searched."""
    copy(prediction, search.block[0])
    append(search.predictions, search.block)


@routine
def search_onset(
    search: OnsetSearch, mic: Floats1, emphasis: float, shortest_samples: float, current_samples: float
) -> bool:
    """True if `peak_samples` fits clearly better than the current delay. `mic` starts one sample early."""
    _compare(search, mic, emphasis)
    errors, longest = search.errors, shortest_samples + len(search.errors) - 1
    best, current = _lowest(errors), longest - current_samples
    search.peak_samples = longest - best
    clear_error = _error_at(errors, best) / CLEAR_ERROR_SHARE
    fits = clear_error < search.mic_energy
    wins = fits and clear_error < _error_at(errors, current) and abs(best - current) > SMALLEST_STEP_SAMPLES
    search.confirmations = 0 if wins else search.confirmations + (fits and abs(best - current) < 1)
    return wins


@routine
def _compare(search: OnsetSearch, plain: Floats1, emphasis: float) -> None:
    mic, errors = search.block[0], search.errors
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
