"""The residual echo suppressor: features, then what each band holds, then a gain for it."""

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, store, store_complex
from echocfb.dsp.framing import Framing
from echocfb.dsp.vectors import fill, is_muted, sigmoid
from echocfb.dsp.windows import LONG_FRAME_BLOCKS, SHORT_FRAME_BLOCKS, Window
from echocfb.suppression.background import Background, apply_gains, find_background_gains, follow_background
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bins
from echocfb.suppression.echo_ceiling import EchoCeiling, follow_echo, limit_removal
from echocfb.suppression.echo_gate import EchoGate, follow_playback
from echocfb.suppression.echo_state import EchoState
from echocfb.suppression.features import Features, extract
from echocfb.suppression.high_band import HighBand, extend_gains
from echocfb.suppression.network import BACKGROUND, SOUNDS, VOICE, Network, infer
from echocfb.suppression.powers import ERROR, Powers, measure
from echocfb.suppression.reference_bands import ReferenceBands
from echocfb.suppression.synthesis import Synthesis, synthesise
from echocfb.suppression.unfiltered import Unfiltered, undo_high_pass
from echocfb.suppression.voice import Voice, follow_voice

LOGIT_SPAN = 4.0  # From strength 0 to 1 the logits fall by this much.
# A clear voice is understood anyway, and what is left beside it is the nuisance, so the logits are lower
# than trained. Holes in a faint voice cost words, so under one they rise.
CLEAR_SHIFT, FAINT_SHIFT = -1.1, 1.05
# With only voices kept, whatever the network gives to another part is lost. The detector, which judges all
# bands together, settles the doubt: the logits are this much lower until it finds a voice.
NO_VOICE_SHIFT = -5.5


class Suppressor(State):
    echo_state: EchoState
    reference: ReferenceBands  # The engine measures it.
    powers: Powers
    unfiltered: Unfiltered  # Not used with `denoise`, since rumble is noise.
    synthesis: Synthesis
    ceiling: EchoCeiling
    features: Features
    network: Network
    voice: Voice
    background: Background  # Not used with `denoise`.
    gate: EchoGate
    high_band: HighBand
    strength: float
    denoise: bool
    band_gains: Floats1
    gains: Floats1

    def __init__(self, framing: Framing, strength: float, denoise: bool, most_extra_echoes: int) -> None:
        window = Window(framing, LONG_FRAME_BLOCKS)
        self.echo_state, self.reference = EchoState(most_extra_echoes), ReferenceBands(window)
        self.powers = Powers(framing, window, Window(framing, SHORT_FRAME_BLOCKS))
        self.unfiltered = Unfiltered(framing, self.powers.spectrum.shape[1])
        self.synthesis = Synthesis(window)
        self.ceiling = EchoCeiling()
        self.features = Features()
        self.network = Network()
        self.voice = Voice()
        bins = self.powers.error.shape[1]
        self.background = Background(bins, strength, self.synthesis.noise_loss)
        self.gate = EchoGate(2 * bins)
        self.strength, self.denoise = strength, denoise
        self.high_band = HighBand(bins)
        self.band_gains, self.gains = zeros(BANDS), zeros(max(bins, BANDED_BINS))


@routine
def suppress(state: Suppressor, mic: Floats1, error: Floats1, output: Floats1) -> None:
    """`mic` and `error` are a block each, before and after the linear filters."""
    powers, features, gate = state.powers, state.features, state.gate
    measure(powers, mic, error, state.reference.powers, state.echo_state.residual_power)
    extract(features, powers, state.echo_state)
    infer(state.network, features.scalars, features.planes)
    follow_voice(state.voice, state.network, powers)
    follow_playback(gate, state.echo_state, features.playing, powers.reference_level)
    if state.denoise:
        doubt = 1 - max(state.voice.possibility, state.voice.presence)
        _find_gains(state, NO_VOICE_SHIFT * doubt * doubt, 0.0)
        _spread_gains(state)
        for k in range(0, powers.error.shape[1], LANES):
            store_complex(powers.error, k, load_complex(powers.error, k) * load(state.gains, k))
    else:
        playing = features.playing * gate.echo_expected
        ceiling, voice = state.ceiling, state.voice.presence
        follow_echo(ceiling, powers, state.network.logits, playing, voice)
        follow_background(state.background, mic, powers, gate, playing > 0.5, ceiling.echo_power, state.voice)
        shift = CLEAR_SHIFT + (FAINT_SHIFT - CLEAR_SHIFT) * state.voice.faintness
        find_background_gains(state.background, powers.bands[ERROR], ceiling.echo)
        _find_gains(state, shift, 1.0)
        limit_removal(ceiling, powers, state.band_gains)
        _spread_gains(state)
        comfort = 1 - state.voice.possibility  # Under a voice it would only mask the faint syllables.
        apply_gains(state.background, state.gains, gate.echo_free, comfort, powers.bins[ERROR], powers.error)
        undo_high_pass(state.unfiltered, powers, ceiling.music)
    latest = powers.error_frame[len(powers.error_frame) - 2 * len(output) :]
    if is_muted(latest):  # The frame's older blocks must not smear into the silence.
        fill(powers.error[0], 0.0)
        fill(powers.error[1], 0.0)
    synthesise(state.synthesis, powers.error, output)


@routine
def _find_gains(state: Suppressor, shift: float, sounds_kept: float) -> None:
    """Voices are kept whole, other sounds at this gain, and the background at its own: 0 with `denoise`."""
    logits, shift = state.network.logits, shift + LOGIT_SPAN * (0.5 - state.strength)
    for b in range(0, BANDS, LANES):
        taken = 1 - sigmoid(load(logits, VOICE * BANDS + b) + shift)
        taken *= 1 - sigmoid(load(logits, SOUNDS * BANDS + b) + shift) * sounds_kept
        taken *= 1 - sigmoid(load(logits, BACKGROUND * BANDS + b) + shift) * load(
            state.background.band_gains, b
        )
        store(state.band_gains, b, 1 - taken)


@routine
def _spread_gains(state: Suppressor) -> None:
    to_bins(state.band_gains, state.gains)
    if len(state.gains) > BANDED_BINS:
        extend_gains(state.high_band, state.voice, state.powers.bins[ERROR], state.gains)
