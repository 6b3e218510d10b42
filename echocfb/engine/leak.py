"""Decides whether the local voice leaks into the reference.

A leak and a late reference both give a peak in the correlation with the microphone first. Three things tell
them apart. An echo path applies to all that is played, so playback that went unheard rules it out. A leak
applies to all that is said, so speech that the reference lacks rules that out. And a room cannot be undone,
so a reference that the microphone predicts almost exactly is its copy, not its source.
"""

from echocfb.alignment.correlation import forget, forget_lags
from echocfb.alignment.delay_finder import DelayFinder
from echocfb.compiled import State, routine
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.leak_filter import LeakFilter, estimate_leak, learn_leak, note_block, restart
from echocfb.engine.playback_record import (
    LEVEL_RELEASE,
    PlaybackRecord,
    count_as_heard,
    is_outplayed,
    rules_out,
)

ZERO_LAG_MS = 0.3  # A mixer adds the voice with no lag at all, and the peak's place is this uncertain.
NEAR_BLOCKS = 3  # The lags on either side of zero, where an echo's peak and a leak's can hide each other.
CONFIRMATIONS_TO_SUSPECT, CONFIRMATIONS_OF_LATENESS = 2, 3
CONFIRMATIONS_OF_ECHO = (
    16  # For a peak elsewhere to show that the far end does not come by the suspected path.
)
WEIGHING_S = 0.6  # A new suspect gets this long before it may replace an echo that is being cancelled.
SMOOTHING = BLOCK_S / 0.1
# The share of the reference that the filter leaves: of anything related to the microphone, of a copy, and of
# an exact one. The late echo of a dry device can pass for a copy during a vowel, but not for long.
RELATED_SHARE, COPY_SHARE, EXACT_SHARE = 0.6, 0.04, 0.005
ANNOUNCED_RELATED_SHARE = 0.85
RELATED_ENOUGH_S, COPY_ENOUGH_S = 0.05, 0.2
COPIED_SHARE = 0.7  # Of the time in which the two are related.
LOUDEST_COPY_GAIN = 1.3  # In power. A bare delay has no direction, and the weaker side is taken for the copy.
# With a room on both sides, nothing tells until the far end talks. Bleed is faint, so a faint reference is
# given the benefit of the doubt for a while, unless it predicts the microphone as only a source does.
FAINT_GAIN, BENEFIT_S, SOURCE_ERLE = 0.1, 10.0, 30.0
# Of the microphone's level. Pauses teach nothing: noise gates keep them out of the leak.
SPOKEN_SHARE = 0.003
# A leak is refuted when the reference stays this far under it for this long.
MISSING_SHARE, MISSING_S = 0.01, 0.5
REFERENCE_RELEASE = 1 - BLOCK_S / 0.4  # Until then, the microphone may hold the echo of what was played.


class Leak(State):
    filter: LeakFilter
    record: PlaybackRecord
    lookahead_samples: int
    mic_first_samples: float  # A peak under this delay could be a leak.
    is_announced: bool  # Set from outside, by someone who has heard more of the recording.
    significance: float
    peak_is_growing: bool
    # The peak under suspicion.
    is_suspected: bool
    lag_samples: int
    suspected_s: float
    unrelated_s: float  # In a row.
    # The filter's energies, smoothed.
    mic_energy: float
    reference_energy: float
    error_energy: float
    held_reference_energy: float
    mic_level: float
    # Sums over the blocks in which the two signals were related.
    related_s: float
    copy_s: float
    related_mic_energy: float
    related_reference_energy: float
    missing_s: float
    was_refuted: bool
    acts_as_source: bool
    is_certain: bool
    is_new: bool  # It became certain in this block.

    def __init__(self, framing: Framing, leak_filter: LeakFilter, lookahead_samples: int) -> None:
        self.filter, self.record = leak_filter, PlaybackRecord(framing.block_samples)
        self.lookahead_samples = lookahead_samples
        self.mic_first_samples = lookahead_samples + ZERO_LAG_MS * framing.sample_rate / 1000


@routine
def follow_leak(leak: Leak, finder: DelayFinder) -> None:
    """Take in the newest block. The filter runs only while there is a reason to."""
    note_block(leak.filter)
    if leak.record.surges and not leak.is_certain:  # A leak starts like this, so let its peak show at once.
        zero_lag = finder.correlation.late_blocks
        forget_lags(finder.correlation, zero_lag - NEAR_BLOCKS, zero_lag + NEAR_BLOCKS + 1)
    if _run_filter(leak, finder):
        _gather_evidence(leak)
    if (
        leak.is_suspected
        and leak_gain(leak) < FAINT_GAIN
        and not leak.is_certain
        and is_outplayed(leak.record)
    ):
        forget_leak_peak(finder)  # The far end has begun, so let its echo show at once.
    leak.is_new = not leak.is_certain and _is_proven(leak, finder)
    if leak.is_new:
        leak.is_certain = leak.is_suspected = True
        finder.confirmations = 0
        forget(finder.correlation)


@routine
def _run_filter(leak: Leak, finder: DelayFinder) -> bool:
    mic_is_first = finder.confirmations >= CONFIRMATIONS_TO_SUSPECT and _is_mic_first(leak, finder)
    significance = finder.correlation.significance
    if significance != leak.significance:
        leak.peak_is_growing, leak.significance = significance > leak.significance, significance
    is_sounding = mic_is_first and leak.peak_is_growing
    if is_sounding:
        count_as_heard(leak.record)
    lag_samples = max(round(leak.lookahead_samples - finder.delay_samples), 0)
    is_elsewhere = abs(lag_samples - leak.lag_samples) > finder.same_peak_samples
    if is_sounding and (not leak.is_suspected or (is_elsewhere and leak.unrelated_s > WEIGHING_S)):
        _suspect(leak, lag_samples, is_elsewhere)
        return True
    leak.is_suspected &= leak.is_certain or mic_is_first
    if leak.is_suspected:
        estimate_leak(leak.filter, 0)
        is_related = leak.filter.error_energy < RELATED_SHARE * leak.filter.reference_energy
        leak.mic_level = max(leak.filter.mic_energy, leak.mic_level * LEVEL_RELEASE)
        is_spoken = leak.filter.mic_energy > SPOKEN_SHARE * leak.mic_level
        if is_spoken and (is_sounding or (is_related and leak.unrelated_s == 0)):
            learn_leak(leak.filter, 0)
    return leak.is_suspected


@routine
def _suspect(leak: Leak, lag_samples: int, is_elsewhere: bool) -> None:
    restart(leak.filter, lag_samples)
    leak.is_suspected, leak.lag_samples = True, lag_samples
    leak.unrelated_s = leak.mic_energy = leak.reference_energy = leak.error_energy = 0.0
    if is_elsewhere:
        leak.suspected_s = leak.related_s = leak.copy_s = 0.0
        leak.related_mic_energy = leak.related_reference_energy = 0.0


@routine
def _gather_evidence(leak: Leak) -> None:
    block = leak.filter
    leak.suspected_s += BLOCK_S
    leak.mic_energy += SMOOTHING * (block.mic_energy - leak.mic_energy)
    leak.reference_energy += SMOOTHING * (block.reference_energy - leak.reference_energy)
    leak.error_energy += SMOOTHING * (block.error_energy - leak.error_energy)
    leak.held_reference_energy = max(block.reference_energy, leak.held_reference_energy * REFERENCE_RELEASE)
    related_share = ANNOUNCED_RELATED_SHARE if leak.is_announced else RELATED_SHARE
    if leak.error_energy < related_share * leak.reference_energy:
        leak.unrelated_s = leak.missing_s = 0.0
        if block.error_energy < related_share * block.reference_energy:
            leak.related_s += BLOCK_S
            leak.related_mic_energy += block.mic_energy
            leak.related_reference_energy += block.reference_energy
            leak.copy_s += BLOCK_S * (leak.error_energy < COPY_SHARE * leak.reference_energy)
        return
    leak.unrelated_s += BLOCK_S
    leak.missing_s += BLOCK_S * (leak.held_reference_energy < MISSING_SHARE * block.estimate_energy)
    if leak.missing_s > MISSING_S:
        leak.is_certain, leak.was_refuted = False, True


@routine
def leak_gain(leak: Leak) -> float:
    """In power, from the microphone to the reference."""
    return (leak.related_reference_energy + TINY_POWER) / (leak.related_mic_energy + TINY_POWER)


@routine
def _is_proven(leak: Leak, finder: DelayFinder) -> bool:
    if leak.related_s == 0:
        return False
    if leak.is_announced and leak.is_suspected and leak.unrelated_s == 0:
        return True
    gain = leak_gain(leak)
    is_weaker, is_exact = gain < LOUDEST_COPY_GAIN, leak.error_energy < EXACT_SHARE * leak.reference_energy
    if leak.was_refuted:
        return is_weaker and is_exact
    is_settled_echo = leak.acts_as_source and leak.related_s > WEIGHING_S
    is_copy = is_exact or (
        leak.copy_s > max(COPY_ENOUGH_S, COPIED_SHARE * leak.related_s) and not is_settled_echo
    )
    went_unheard = leak.related_s > RELATED_ENOUGH_S and rules_out(leak.record, 1 / gain)
    is_elsewhere = (
        finder.delay_samples > leak.lookahead_samples + NEAR_BLOCKS * finder.correlation.block_samples
    )
    gave_way = leak.related_s > WEIGHING_S and is_elsewhere and finder.confirmations >= CONFIRMATIONS_OF_ECHO
    # Real devices give each sign alone, by gating their echo or by being loud or dry, so it takes two.
    return is_weaker + is_copy + (went_unheard or gave_way) >= 2


@routine
def _is_mic_first(leak: Leak, finder: DelayFinder) -> bool:
    return finder.delay_samples < leak.mic_first_samples


@routine
def may_be_leak(leak: Leak, finder: DelayFinder, has_true_echo: bool) -> bool:
    """Whether the correlation's peak must not be taken for an echo, or not yet."""
    is_weighed = leak.is_suspected and leak.suspected_s > WEIGHING_S
    return _is_mic_first(leak, finder) and (leak.is_certain or (has_true_echo and not is_weighed))


@routine
def is_likely(leak: Leak) -> bool:
    """Whether an undecided peak, which the filters could cancel, looks more like bleed than like an echo."""
    is_open = leak.is_suspected and not (leak.is_certain or leak.was_refuted or leak.acts_as_source)
    is_faint = leak_gain(leak) < FAINT_GAIN
    return (
        is_open and is_faint and leak.suspected_s < BENEFIT_S and leak.lag_samples <= leak.lookahead_samples
    )


@routine
def must_spare_voice(leak: Leak, finder: DelayFinder, found: bool, delay_samples: float, erle: float) -> bool:
    """Whether all that ties the two signals together may be the local voice, so that nothing may be removed.

    The last three arguments describe the echo filters.
    """
    if found and delay_samples >= leak.mic_first_samples:
        return False
    leak.acts_as_source |= found and erle > SOURCE_ERLE
    is_out_of_reach = finder.confirmations >= CONFIRMATIONS_OF_LATENESS and finder.delay_samples < -1
    is_leaking = leak.is_certain and leak.unrelated_s == 0
    return is_likely(leak) or ((is_out_of_reach or is_leaking) and not found)


@routine
def forget_leak_peak(finder: DelayFinder) -> None:
    """What slips through at the start of each word would add up, and hide the echo's peak."""
    forget_lags(finder.correlation, 0, finder.correlation.late_blocks + NEAR_BLOCKS)
