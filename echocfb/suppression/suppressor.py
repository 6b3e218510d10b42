"""The residual echo suppressor: features, then a gain for each band, then the background put back."""

from echocfb.compiled import Floats1, Floats2, Floats3, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, store, total
from echocfb.dsp.framing import Framing
from echocfb.dsp.vectors import sigmoid
from echocfb.dsp.windows import Windows, analyse, synthesise
from echocfb.suppression.background import Background, apply_gains, follow_background, release_background
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bins
from echocfb.suppression.briefing import Briefing
from echocfb.suppression.echo_gate import EchoGate, follow_playback
from echocfb.suppression.features import Features, extract
from echocfb.suppression.network import Network, infer
from echocfb.suppression.powers import ERROR, MIC, Powers, measure

# The network is trained for the default strength, 0.5. From 0 to 1 its logits fall by this much.
LOGIT_SPAN = 4.0


class Suppressor(State):
    windows: Windows
    briefing: Briefing
    powers: Powers
    features: Features
    network: Network
    background: Background
    logit_shift: float
    gate: EchoGate
    spectrum: Floats2
    band_gains: Floats1
    gains: Floats1

    def __init__(self, framing: Framing, windows: Windows, strength: float) -> None:
        block = framing.block_samples
        self.windows = windows
        self.briefing = Briefing(residual_power=zeros(block))
        self.powers = Powers(framing)
        self.features = Features()
        self.network = Network()
        self.background = Background(block, strength)
        self.gate = EchoGate(block)
        self.logit_shift = LOGIT_SPAN * (0.5 - strength)
        self.spectrum = zeros(2, block)
        self.band_gains, self.gains = zeros(BANDS), zeros(max(block, BANDED_BINS))


@routine
def suppress(state: Suppressor, mic: Floats2, reference: Floats3, errors: Floats1, output: Floats1) -> None:
    """`mic` and `reference` are windowed spectra; `errors` is the last two blocks of the linear output."""
    spectrum, powers, features = state.spectrum, state.powers, state.features
    analyse(state.windows, errors, spectrum)
    measure(powers, mic, spectrum, reference, state.briefing.residual_power)
    extract(features, powers, state.briefing)
    infer(state.network, features.values)
    for b in range(0, BANDS, LANES):
        store(state.band_gains, b, sigmoid(load(state.network.logits, b) + state.logit_shift))
    to_bins(state.band_gains, state.gains)
    # Above 8 kHz, voice and echo come and go with the octave below.
    top_octave_gain = total(load(state.band_gains, BANDS - LANES)) / LANES
    for k in range(BANDED_BINS, len(output), LANES):
        store(state.gains, k, splat(top_octave_gain))
    follow_playback(state.gate, state.briefing.found, features.playing, powers.reference_level)
    echoing = features.playing > 0.5 and state.gate.echo_expected
    follow_background(state.background, powers.bins[MIC], powers.bins[ERROR], echoing)
    if not state.gate.echo_expected:
        release_background(state.background)
    apply_gains(state.background, state.gains, state.gate.echo_free, powers.bins[ERROR], spectrum)
    synthesise(state.windows, spectrum, output)
