"""Tells a tone or a chime from speech and music, by how few bands the recent playback fills."""

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, store, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import TINY_AMPLITUDE, TINY_POWER
from echocfb.suppression.bands import BANDS, mean_power

SMOOTHING = BLOCK_S / 1.0
TONE_BANDS, SPEECH_BANDS = 3.0, 6.0  # A tone spills into its neighbours. A voice's pitch moves.


class Tonality(State):
    powers: Floats1

    def __init__(self) -> None:
        self.powers = zeros(BANDS)


@routine
def follow_tonality(state: Tonality, reference_powers: Floats1, playing: float) -> float:
    """From 0 for speech or silence to 1 for a tone."""
    for b in range(0, BANDS, LANES):
        powers = load(state.powers, b)
        store(state.powers, b, powers + (load(reference_powers, b) + TINY_POWER - powers) * SMOOTHING)
    whole, squares = BANDS * mean_power(state.powers), splat(0)
    for b in range(0, BANDS, LANES):
        share = load(state.powers, b) / whole + TINY_AMPLITUDE
        squares += share * share
    filled_bands = 1 / total(squares)
    return playing * min(max((SPEECH_BANDS - filled_bands) / (SPEECH_BANDS - TONE_BANDS), 0.0), 1.0)
