"""The residual echo suppressor: features, then a gain for each band, then the background put back."""

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, splat, store, store_complex, total
from echocfb.dsp.framing import Framing
from echocfb.dsp.vectors import fill, is_muted, sigmoid
from echocfb.dsp.windows import LONG_FRAME_BLOCKS, SHORT_FRAME_BLOCKS, Window
from echocfb.suppression.background import Background, apply_gains, follow_background, release_background
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bins
from echocfb.suppression.echo_gate import EchoGate, follow_playback
from echocfb.suppression.echo_state import EchoState
from echocfb.suppression.features import Features, extract
from echocfb.suppression.network import Network, infer
from echocfb.suppression.powers import ERROR, MIC, Powers, measure
from echocfb.suppression.reference_bands import ReferenceBands
from echocfb.suppression.synthesis import Synthesis, synthesise
from echocfb.suppression.tonality import Tonality, follow_tonality
from echocfb.suppression.voice import Voice, follow_voice

# From strength 0 to 1 the logits fall by this much. At 0.5 they are a little lower than trained, which
# makes up for the echo that the voice's floor lets through.
LOGIT_SPAN, DEFAULT_LOGIT_SHIFT = 4.0, -0.4
# While someone talks no gain is lower, at the default strength. Deep holes in a voice cost words.
VOICE_FLOOR = 0.03
# A tone tells the filters nothing of the room, so the network is in doubt. Its echo is also less harmful
# than that of speech. If there may be a voice under it, the logits rise by up to this much.
TONE_LENIENCE = 3.5
TOP_BINS = 4 * LANES  # 6 to 8 kHz. Whatever is above comes and goes with them.


class Suppressor(State):
    echo_state: EchoState
    reference: ReferenceBands  # The engine measures it.
    powers: Powers
    synthesis: Synthesis
    features: Features
    network: Network
    voice: Voice
    tonality: Tonality
    background: Background  # Not built with `denoise`.
    gate: EchoGate
    logit_shift: float
    voice_floor: float
    denoise: bool
    band_gains: Floats1
    gains: Floats1

    def __init__(self, framing: Framing, strength: float, denoise: bool, most_extra_echoes: int) -> None:
        window = Window(framing, LONG_FRAME_BLOCKS)
        self.echo_state, self.reference = EchoState(most_extra_echoes), ReferenceBands(window)
        self.powers = Powers(framing, window, Window(framing, SHORT_FRAME_BLOCKS))
        self.synthesis = Synthesis(window)
        self.features = Features()
        self.network = Network()
        self.voice, self.tonality = Voice(), Tonality()
        bins = self.powers.error.shape[1]
        if not denoise:
            self.background = Background(bins, strength, self.synthesis.noise_loss)
        self.gate = EchoGate(2 * bins)
        self.logit_shift = DEFAULT_LOGIT_SHIFT + LOGIT_SPAN * (0.5 - strength)
        self.voice_floor = VOICE_FLOOR * 2 * (1 - strength)
        self.denoise = denoise
        self.band_gains, self.gains = zeros(BANDS), zeros(max(bins, BANDED_BINS))


@routine
def suppress(state: Suppressor, mic: Floats1, error: Floats1, output: Floats1) -> None:
    """`mic` and `error` are a block each, before and after the linear filters."""
    powers, features, gate = state.powers, state.features, state.gate
    measure(powers, mic, error, state.reference.powers, state.echo_state.residual_power)
    extract(features, powers, state.echo_state)
    infer(state.network, features.scalars, features.planes)
    follow_voice(state.voice, state.network.voice_logit)
    follow_playback(gate, state.echo_state, features.playing, powers.reference_level)
    _find_gains(state)
    if state.denoise:
        for k in range(0, powers.error.shape[1], LANES):
            store_complex(powers.error, k, load_complex(powers.error, k) * load(state.gains, k))
    else:
        echoing = features.playing > 0.5 and gate.echo_expected
        follow_background(state.background, mic, powers.bins[MIC], powers.bins[ERROR], echoing)
        if not gate.echo_expected:
            release_background(state.background)
        apply_gains(state.background, state.gains, gate.echo_free, powers.bins[ERROR], powers.error)
    latest = powers.error_frame[len(powers.error_frame) - 2 * len(output) :]
    if is_muted(latest):  # The frame's older blocks must not smear into the silence.
        fill(powers.error[0], 0.0)
        fill(powers.error[1], 0.0)
    synthesise(state.synthesis, powers.error, output)


@routine
def _find_gains(state: Suppressor) -> None:
    floor, gains = state.voice_floor * state.voice.presence, state.gains
    tonality = follow_tonality(state.tonality, state.features.arriving, state.features.playing)
    shift = state.logit_shift + TONE_LENIENCE * tonality * state.voice.possibility
    for b in range(0, BANDS, LANES):
        gain = sigmoid(load(state.network.logits, b) + shift)
        store(state.band_gains, b, gain * (1 - floor) + floor)
    to_bins(state.band_gains, gains)
    top = splat(0)
    for k in range(BANDED_BINS - TOP_BINS, BANDED_BINS, LANES):
        top += load(gains, k)
    for k in range(BANDED_BINS, len(gains), LANES):
        store(gains, k, splat(total(top) / TOP_BINS))
