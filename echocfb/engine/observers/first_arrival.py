"""Notices a sound that the microphone has no later than the reference, even under a louder echo of it.

A loudspeaker's path is there for all playback. So an early arrival that takes turns with playback that only
comes later is the local voice.
"""

from echocfb.alignment.causal_correlation import (
    BINS,
    FRAME_BLOCKS,
    CausalCorrelation,
    correlate_causally,
    flatness_db,
    remember_response,
    remembered_share,
)
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.history import History, append
from echocfb.engine.observers.crosstalk import TURN_S

REACH_BLOCKS = 6  # A later echo hardly shows in a frame.
HOP_BLOCKS, RESTING_HOP_BLOCKS = 8, 32
# The lags from -16 to 0.5 ms, in the curve's steps. Crosstalk that is later could be the output, coming back.
FIRST_STEP, SLOT_STEPS, SLOTS, NO_LAG_SLOTS = -127, 4, 33, 2
CHANCE_PEAK, CLEAR_PEAK = 0.05, 0.12
PRESENT_SHARE, ABSENT_SHARE = 0.3, 0.1  # Of the highest later peak.
# In a less flat sound, such as held notes, what leaks from the frame's edges passes for arrivals.
SPEECH_FLATNESS_DB = -8.0
STAYING_SHARE = 0.22  # Of an echo's response, while it is about 7 dB under the voice. A reflection has less.
LEAST_TURN_S, CHANGES_TO_PROVE = 0.35, 2  # One change may be a switch.
ABSENT, UNCLEAR, PRESENT = range(-1, 2)


class FirstArrival(State):
    mic: History  # The engine's own lacks what extensions remove, and one of them may be on the leak.
    correlation: CausalCorrelation
    # By slot, which is half a millisecond of lags: the turns of a first arrival there.
    turns: Floats1
    other_turn_s: Floats1  # In a row.
    changes: Floats1
    peaks: Floats1  # By slot, then the next half millisecond's, then the highest of all the rest.
    later_peaks: Floats1
    waited_blocks: int
    is_alert: bool
    is_sounding: bool  # An arrival that does not have the reference first.
    takes_turns: bool  # One that has done so sounds.

    def __init__(self, framing: Framing) -> None:
        self.mic = History(1, FRAME_BLOCKS, 1, framing.block_samples)
        self.correlation = CausalCorrelation(framing)
        self.turns, self.other_turn_s, self.changes = zeros(3, SLOTS)
        self.peaks, self.later_peaks = zeros(SLOTS + 2), zeros(SLOTS + 2)


@routine
def watch_first_arrival(
    state: FirstArrival, mic_block: Floats2, reference: History, is_in_reach: bool
) -> None:
    """Call for each block, and say whether the strongest arrival is within `REACH_BLOCKS`."""
    append(state.mic, mic_block)
    state.waited_blocks += 1
    if state.waited_blocks < (HOP_BLOCKS if state.is_alert else RESTING_HOP_BLOCKS):
        return
    passed_s, state.waited_blocks = BLOCK_S * state.waited_blocks, 0
    if not is_in_reach:
        state.is_alert = state.is_sounding = state.takes_turns = False
    elif correlate_causally(state.correlation, state.mic, reference, passed_s):
        _find_peaks(state)
        _follow_turns(state, passed_s)


@routine
def is_heard(state: FirstArrival) -> bool:
    """Whether an early arrival sounds now, and did not only before a pause."""
    return state.is_sounding and state.correlation.age_s < TURN_S


@routine
def forget_changes(state: FirstArrival) -> None:
    for index in range(SLOTS):
        state.turns[index], state.changes[index] = UNCLEAR, 0
    state.takes_turns = False


@routine
def _find_peaks(state: FirstArrival) -> None:
    curve, peaks = state.correlation.curve, state.peaks
    for index in range(len(peaks)):
        first, peak = FIRST_STEP + index * SLOT_STEPS, 0.0
        for step in range(first, first + SLOT_STEPS if index <= SLOTS else BINS):
            peak = max(peak, abs(curve[step + len(curve) * (step < 0)]))
        peaks[index] = peak
    for index in range(SLOTS, -1, -1):
        state.later_peaks[index] = max(state.later_peaks[index + 1], peaks[index + 1])


@routine
def _follow_turns(state: FirstArrival, passed_s: float) -> None:
    least_peak = CLEAR_PEAK * 10 ** (max(SPEECH_FLATNESS_DB - flatness_db(state.correlation), 0.0) / 20)
    echo_stays = remembered_share(state.correlation) > STAYING_SHARE
    highest, state.is_alert, state.is_sounding, state.takes_turns = 0.0, False, False, False
    for index in range(SLOTS):
        peak, later = state.peaks[index], state.later_peaks[index]
        next_peak = state.peaks[index + 1]  # The flank of a peak there must take no turns here.
        is_present = peak > max(least_peak, highest, next_peak, PRESENT_SHARE * later)
        highest = max(highest, peak)
        is_absent = _is_empty(highest, later) and later > next_peak
        turn = PRESENT if is_present else ABSENT if is_absent else UNCLEAR
        _note_turn(state, index, turn, passed_s)
        held = state.turns[index]
        is_proven = state.changes[index] + (held == ABSENT) >= CHANGES_TO_PROVE  # Once it sounds.
        has_faded = held == PRESENT and highest < least_peak
        state.is_alert |= is_proven or has_faded or (turn != UNCLEAR and turn != held)
        state.is_sounding |= is_present
        # With no lag, a loudspeaker that was changed for another and back is likelier, unless both sound.
        is_proven &= index < SLOTS - NO_LAG_SLOTS or echo_stays
        state.takes_turns |= is_proven and highest > max(least_peak, PRESENT_SHARE * later)
    if _is_empty(highest, state.later_peaks[SLOTS - 1]):
        remember_response(state.correlation)


@routine
def _is_empty(peak: float, later_peak: float) -> bool:
    return later_peak > 2 * CLEAR_PEAK and peak**2 < (ABSENT_SHARE * later_peak) ** 2 + CHANCE_PEAK**2


@routine
def _note_turn(state: FirstArrival, slot: int, turn: int, passed_s: float) -> None:
    if turn != UNCLEAR:
        state.other_turn_s[slot] = (state.other_turn_s[slot] + passed_s) * (turn != state.turns[slot])
    if state.other_turn_s[slot] > LEAST_TURN_S:
        state.changes[slot] += state.turns[slot] != UNCLEAR
        state.turns[slot], state.other_turn_s[slot] = turn, 0.0
