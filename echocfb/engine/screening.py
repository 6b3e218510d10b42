"""Takes the local voice out of the reference, so that every later stage sees an ordinary call."""

from echocfb.alignment.correlation import MAX_LATE_MS
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, store, total
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import ring_slot
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, dot
from echocfb.dsp.windows import quick_ramp
from echocfb.engine.leak import Leak, leak_gain
from echocfb.engine.playback_record import is_loud, rules_out

# No loudspeaker and room leave a sound this close to what was sent, in level, shape and time.
SAME_SHARE, SAME_SMOOTHING = 0.01, BLOCK_S / 1.0
DOMINANT_SHARE = 0.5  # A leak dominates the reference if the filter leaves less of it.
ONSET_SMOOTHING = 0.4  # Per block.
ESTIMATE_RELEASE = 0.85  # Per block: the part of a leak that the filter misses dies away like a room.
# The share of a leak that the filter leaves is followed near its lowest: the far voice only raises it.
LEFT_SHARE_FALL, LEFT_SHARE_RISE = 0.95, 1.02
# What is left counts as the far voice if it is this many times the usual, and never under this share.
FAR_VOICE_FACTOR, LEAST_FAR_VOICE_SHARE = 8.0, 0.03
LEVEL_SPREAD = 3.0  # How much a room varies a leak's power, from one sound to the next.
FAR_SMOOTHING = BLOCK_S / 2.0
LARGEST_ESTIMATE_SHARE = 0.12  # Of the far voice's power. Bleed in double talk stays under it.


class Screening(State):
    ramp: Floats1
    mic_energy: float
    difference_energy: float
    is_same_signal: bool
    reference_energy: float
    error_energy: float
    held_estimate_energy: float
    held_mic_energy: float
    usual_left_share: float
    holds_only_leak: bool
    leak_is_played: bool
    unheard_s: float  # Since the leak was last heard.
    # Smoothed over the blocks that hold the far voice.
    far_energy: float
    far_estimate_energy: float
    echo_free: Floats1  # By block, a ring: 1 if the microphone held no echo to speak of.
    newest: int
    subtracted_share: float
    gain: float

    def __init__(self, framing: Framing) -> None:
        self.ramp = quick_ramp(framing.block_samples)
        self.echo_free = zeros(framing.blocks(MAX_LATE_MS) + 2)
        self.usual_left_share, self.gain = DOMINANT_SHARE / FAR_VOICE_FACTOR, 1.0


@routine
def compare_signals(state: Screening, mic: Floats1, reference: Floats2) -> None:
    """Follow whether a channel of the reference is the microphone itself."""
    mic_energy, least_energy = dot(mic, mic), 0.0
    for channel in range(len(reference)):
        energies = splat(0)
        for n in range(0, len(mic), LANES):
            difference = load(reference, (channel, n)) - load(mic, n)
            energies += difference * difference
        least_energy = min(least_energy, total(energies)) if channel else total(energies)
    if mic_energy + least_energy > SILENT_POWER * len(mic):
        state.mic_energy += SAME_SMOOTHING * (mic_energy + TINY_POWER - state.mic_energy)
        state.difference_energy += SAME_SMOOTHING * (least_energy + TINY_POWER - state.difference_energy)
        state.is_same_signal = state.difference_energy < SAME_SHARE * state.mic_energy


@routine
def screen(state: Screening, leak: Leak, reference: Floats2) -> bool:
    """Mute a block that holds only the leak, or subtract the leak from it. True if it was changed."""
    state.holds_only_leak = leak.is_certain and (_fits_shape(state, leak) | _fits_level(state, leak))
    state.unheard_s = 0.0 if state.holds_only_leak or leak.is_new else state.unheard_s + BLOCK_S
    screens = leak.is_certain and not state.leak_is_played
    gain = 0.0 if (screens and state.holds_only_leak) or state.is_same_signal else 1.0
    share = 1.0 if screens and _may_subtract(state, leak) else 0.0
    if gain == state.gain == 1 and share == state.subtracted_share == 0:
        return False
    for channel in range(len(reference)):
        estimate = leak.filter.paths[channel].estimate
        for n in range(0, len(estimate), LANES):
            ramp = load(state.ramp, n)
            leaked = load(estimate, n) * (ramp * (share - state.subtracted_share) + state.subtracted_share)
            kept = (load(reference, (channel, n)) - leaked) * (ramp * (gain - state.gain) + state.gain)
            store(reference, (channel, n), kept)
    state.gain, state.subtracted_share = gain, share
    return True


@routine
def note_echo(state: Screening, is_echo_free: bool) -> None:
    """Call for each block whose echo has just been estimated."""
    state.newest = (state.newest or len(state.echo_free)) - 1
    state.echo_free[state.newest] = is_echo_free


@routine
def _may_subtract(state: Screening, leak: Leak) -> bool:
    """The estimate is made from the microphone, whose echo must not get into the reference."""
    block = leak.filter
    if not state.holds_only_leak and leak.unrelated_s > 0 and is_loud(leak.record):
        state.far_energy += FAR_SMOOTHING * (block.reference_energy - state.far_energy)
        state.far_estimate_energy += FAR_SMOOTHING * (block.estimate_energy - state.far_estimate_energy)
    if _echo_is_faint(state, leak):
        return True
    # With a loud echo: only if the microphone held none when it heard what is now leaking.
    age_blocks = (leak.lag_samples - leak.lookahead_samples) // len(state.ramp) - 1
    if age_blocks < 0 or leak.missing_s > 0:
        return False
    return state.echo_free[ring_slot(state.newest, age_blocks, len(state.echo_free))] > 0


@routine
def _echo_is_faint(state: Screening, leak: Leak) -> bool:
    """Whether next to nothing of the far voice comes back into the reference through the microphone."""
    # The record may date from before a loudspeaker was switched on.
    is_still_so = state.far_estimate_energy <= LARGEST_ESTIMATE_SHARE * state.far_energy
    return is_still_so and rules_out(leak.record, 1 / (LEVEL_SPREAD * leak_gain(leak)))


@routine
def _fits_level(state: Screening, leak: Leak) -> bool:
    """Where the far voice is far stronger than the leak, levels tell even if the filter fails."""
    block, gain = leak.filter, leak_gain(leak)
    state.held_mic_energy = max(block.mic_energy, state.held_mic_energy * ESTIMATE_RELEASE)
    return (
        _echo_is_faint(state, leak)
        and leak.reference_energy < LEVEL_SPREAD * gain * leak.mic_energy
        and block.reference_energy < LEVEL_SPREAD**2 * gain * state.held_mic_energy
    )


@routine
def _fits_shape(state: Screening, leak: Leak) -> bool:
    """Whether the filter explains the block."""
    block = leak.filter
    state.reference_energy += ONSET_SMOOTHING * (block.reference_energy - state.reference_energy)
    state.error_energy += ONSET_SMOOTHING * (block.error_energy - state.error_energy)
    state.held_estimate_energy = max(block.estimate_energy, state.held_estimate_energy * ESTIMATE_RELEASE)
    left_share = state.error_energy / state.reference_energy
    if left_share < DOMINANT_SHARE:
        state.usual_left_share *= LEFT_SHARE_FALL if left_share < state.usual_left_share else LEFT_SHARE_RISE
    far_voice_share = max(FAR_VOICE_FACTOR * state.usual_left_share, LEAST_FAR_VOICE_SHARE)
    if state.holds_only_leak:
        return block.error_energy < far_voice_share * state.held_estimate_energy
    return left_share < min(far_voice_share, DOMINANT_SHARE)
