"""Once crosstalk is known: whether a block of the reference holds only that, or the far voice too."""

from echocfb.alignment.correlation import MAX_LATE_MS
from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import ring_slot
from echocfb.engine.observers.crosstalk import CrosstalkDetector, crosstalk_gain
from echocfb.engine.observers.judge import NEIGHBOUR_DB
from echocfb.engine.observers.playback_record import PlaybackRecord, is_loud, rules_out

DOMINANT_SHARE = 0.5  # Crosstalk dominates the reference if the filter leaves less of it.
ONSET_SMOOTHING = 0.4  # Per block.
ESTIMATE_RELEASE = 0.85  # Per block: the part of the crosstalk that the filter misses dies away like a room.
# The share of the crosstalk that the filter leaves is followed near its lowest: the far voice only raises it.
LEFT_SHARE_FALL, LEFT_SHARE_RISE = 0.95, 1.02
# What is left counts as the far voice if it is this many times the usual, and never under this share.
FAR_VOICE_FACTOR, LEAST_FAR_VOICE_SHARE = 8.0, 0.03
# How much a room varies the crosstalk's power from one sound to the next: the first if the microphone
# predicts it well, and up to the second if not.
LEVEL_SPREAD, WIDEST_SPREAD = 3.0, 10.0
FAR_SMOOTHING = BLOCK_S / 2.0
LARGEST_ESTIMATE_SHARE = 0.12  # Of the far voice's power. Bleed in double talk stays under it.


class ReferenceContent(State):
    block_samples: int
    reference_energy: float
    error_energy: float
    held_estimate_energy: float
    held_mic_energy: float
    usual_left_share: float
    has_its_level: bool
    has_far_level: bool  # Levels can tell the two voices apart, and this is not the local one.
    is_only_crosstalk: bool
    # Smoothed over the blocks that hold the far voice.
    far_energy: float
    far_estimate_energy: float
    echo_free: Floats1  # By block, a ring: 1 if the microphone held no echo to speak of.
    newest: int

    def __init__(self, framing: Framing) -> None:
        self.block_samples = framing.block_samples
        self.echo_free = zeros(framing.blocks(MAX_LATE_MS) + 2)
        self.usual_left_share = DOMINANT_SHARE / FAR_VOICE_FACTOR


@routine
def classify_block(
    content: ReferenceContent, detector: CrosstalkDetector, playback: PlaybackRecord, has_crosstalk: bool
) -> None:
    content.has_its_level = content.has_far_level = False
    if has_crosstalk:
        _compare_levels(content, detector, playback)
    content.is_only_crosstalk = has_crosstalk and (_fits_shape(content, detector) or content.has_its_level)


@routine
def note_local_voice(content: ReferenceContent) -> None:
    """It is known to sound now. A filter that misses it would pass it off as the far voice, coming back."""
    content.far_estimate_energy = 0.0


@routine
def note_echo(content: ReferenceContent, is_echo_free: bool) -> None:
    """Call for each block whose echo has just been estimated."""
    content.newest = (content.newest or len(content.echo_free)) - 1
    content.echo_free[content.newest] = is_echo_free


@routine
def estimate_is_clean(
    content: ReferenceContent, detector: CrosstalkDetector, playback: PlaybackRecord
) -> bool:
    """The crosstalk is estimated from the microphone, whose echo must not get into the reference."""
    block = detector.backward
    if block.target_delay_samples:  # With no lag, the estimate comes too late.
        return False
    if not content.is_only_crosstalk and detector.unrelated_s > 0 and is_loud(playback):
        content.far_energy += FAR_SMOOTHING * (block.target_energy - content.far_energy)
        content.far_estimate_energy += FAR_SMOOTHING * (block.estimate_energy - content.far_estimate_energy)
    if _echo_is_faint(content, playback, LEVEL_SPREAD * crosstalk_gain(detector)):
        return True
    # With a loud echo: only if the microphone held none when it heard what is now in the reference.
    age_blocks = (detector.lag_samples - detector.lookahead_samples) // content.block_samples - 1
    if age_blocks < 0 or detector.missing_s > 0:
        return False
    return content.echo_free[ring_slot(content.newest, age_blocks, len(content.echo_free))] > 0


@routine
def _echo_is_faint(content: ReferenceContent, playback: PlaybackRecord, gain: float) -> bool:
    """Whether next to nothing of the far voice comes back into the reference through the microphone."""
    # The record may date from before a loudspeaker was switched on.
    comes_back = content.far_estimate_energy > LARGEST_ESTIMATE_SHARE * content.far_energy
    return not comes_back and rules_out(playback, 1 / gain)


@routine
def _compare_levels(content: ReferenceContent, detector: CrosstalkDetector, playback: PlaybackRecord) -> None:
    """Where the far voice is far stronger than the crosstalk, levels tell even if the filter fails."""
    block, gain = detector.backward, crosstalk_gain(detector)
    content.held_mic_energy = max(block.source_energy, content.held_mic_energy * ESTIMATE_RELEASE)
    roominess = max(1 - detector.evidence.backward_db / NEIGHBOUR_DB, 0.0)
    spread = LEVEL_SPREAD + (WIDEST_SPREAD - LEVEL_SPREAD) * roominess
    if _echo_is_faint(content, playback, LEVEL_SPREAD**3 / spread**2 * gain):
        content.has_far_level = detector.reference_energy >= spread * gain * detector.mic_energy
        is_onset = block.target_energy >= LEVEL_SPREAD * spread * gain * content.held_mic_energy
        content.has_its_level = not (content.has_far_level or is_onset)


@routine
def _fits_shape(content: ReferenceContent, detector: CrosstalkDetector) -> bool:
    """Whether the filter explains the block."""
    block = detector.backward
    content.reference_energy += ONSET_SMOOTHING * (block.target_energy - content.reference_energy)
    content.error_energy += ONSET_SMOOTHING * (block.error_energy - content.error_energy)
    content.held_estimate_energy = max(block.estimate_energy, content.held_estimate_energy * ESTIMATE_RELEASE)
    left_share = content.error_energy / content.reference_energy
    if left_share < DOMINANT_SHARE:
        content.usual_left_share *= (
            LEFT_SHARE_FALL if left_share < content.usual_left_share else LEFT_SHARE_RISE
        )
    far_voice_share = max(FAR_VOICE_FACTOR * content.usual_left_share, LEAST_FAR_VOICE_SHARE)
    if content.is_only_crosstalk:
        return block.error_energy < far_voice_share * content.held_estimate_energy
    return left_share < min(far_voice_share, DOMINANT_SHARE)
