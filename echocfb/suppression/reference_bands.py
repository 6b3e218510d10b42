"""The reference's power by band, which is all that the suppressor needs of it."""

from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, power, splat, store
from echocfb.dsp.history import History, recent
from echocfb.dsp.windows import Window, analyse
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bands


class ReferenceBands(State):
    window: Window
    spectrum: Floats2
    bins: Floats1
    powers: Floats1

    def __init__(self, long_window: Window) -> None:
        self.window = long_window
        self.spectrum = zeros(2, min(len(long_window.taper) // 2, BANDED_BINS))
        self.bins, self.powers = zeros(BANDED_BINS), zeros(BANDS)


@routine
def measure_reference(state: ReferenceBands, reference: History) -> None:
    for channel in range(len(reference.samples)):
        analyse(state.window, recent(reference, channel, len(state.window.taper), 0), state.spectrum)
        for k in range(0, state.spectrum.shape[1], LANES):
            others = load(state.bins, k) if channel else splat(0)
            store(state.bins, k, others + power(load_complex(state.spectrum, k)))
    to_bands(state.bins, 0, state.powers)
