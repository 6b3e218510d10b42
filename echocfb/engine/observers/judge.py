"""Whether a sound that both tracks hold is an echo, or the local voice. Streams, files and debleed ask here.

That the two are alike proves nothing. An echo comes after its reference, has been through a room, and is of
all that is played. The odds ignore a track's gain: turning it down does not change whose voice it is.
"""

from echocfb.compiled import State, routine
from echocfb.limits import MAX_DELAY_MS

LOCAL_VOICE, UNDECIDED, ECHO = range(-1, 2)

PROOF_DB = 3.0  # Odds beyond this are a verdict.
SAME_TIME_S = 0.0006  # Sound crosses a microphone array in this time, so a smaller lag has no order.
LONGEST_DELAY_S = MAX_DELAY_MS / 1000 + SAME_TIME_S  # Further apart, the two tracks share no clock.
BUFFERED_S = 0.008  # A device's buffers can make a reference this late.
ORDER_DB, ROOM_DB, TURN_DB = 20.0, 10.0, 4.0
SETTLING_DB_S, SETTLED_S = 2.0, 0.3  # Two predictors that have only begun differ by chance.
VOWEL_DB, VOWEL_S, UNLIKE_WEIGHT = 10.0, 0.9, 1.5
NEIGHBOUR_DB = 9.0  # A wire, a codec or the next microphone of an array is predicted at least this well.
ARRAY_FACTOR = 1.5  # That microphone is a poorer copy than a wire or a codec.


class Evidence(State):
    """About one path between the tracks."""

    lag_s: float  # From the reference to the microphone.
    related_s: float  # Of sound that came by it.
    forward_db: float  # What predicting the microphone from the reference removes, in that sound.
    backward_db: float
    copy_db: float  # What a gain and a delay alone remove.
    reference_is_louder: bool
    has_same_spectrum: bool  # And level, on both sides.
    # How often the path took turns with playback that it did not carry, and with local sound that it did not.
    unheard_turns: int
    own_turns: int
    has_earlier_path: bool  # By which that local sound did reach the reference.
    has_later_path: bool  # By which that playback did come, and which sounds along with this one too.


@routine
def verdict(evidence: Evidence, has_proved_echo: bool) -> int:
    """A path that has proved to be an echo stays one on a tie, unless the microphone may be its source."""
    odds_db = echo_odds_db(evidence)
    if odds_db < -PROOF_DB:
        return LOCAL_VOICE
    has_other_sign = evidence.own_turns > 0 or room_db(evidence) > PROOF_DB
    if evidence.has_same_spectrum and has_no_lag(evidence) and not has_other_sign:
        return UNDECIDED  # As when mono audio is read as several channels, which aliasing makes unlike.
    may_be_source = evidence.backward_db > max(evidence.forward_db, NEIGHBOUR_DB)
    return ECHO if odds_db > PROOF_DB * (may_be_source or not has_proved_echo) else UNDECIDED


@routine
def is_late_echo(evidence: Evidence, is_expected: bool) -> bool:
    """By its sound alone: a reference that has fallen behind its echo seems to take turns with itself."""
    if is_expected:
        return _sound_odds_db(evidence, True) > 0
    return evidence.related_s > SETTLED_S and room_db(evidence) > PROOF_DB / 2


@routine
def echo_odds_db(evidence: Evidence) -> float:
    unheard_turns = evidence.unheard_turns
    if has_no_lag(evidence) and not evidence.has_later_path:
        # A loudspeaker that was off for a while is likelier than a voice that reaches both tracks at once.
        unheard_turns = max(unheard_turns - 2, min(unheard_turns, 1))
    odds_db = _sound_odds_db(evidence, unheard_turns <= 1) - _turns_db(unheard_turns)
    has_more = unheard_turns == 0 and not reference_is_first(evidence.lag_s) and _would_carry_all(evidence)
    return odds_db + _turns_db(evidence.own_turns) * has_more


@routine
def _sound_odds_db(evidence: Evidence, counts_unlikeness: bool) -> float:
    # Any first vowel is easy to predict.
    vowel_db = VOWEL_DB * max(1 - evidence.related_s / VOWEL_S, 0.0) * has_no_lag(evidence)
    likeness_db = evidence.backward_db - colour_db(evidence)
    # A reference that the microphone cannot predict was not made from it.
    unlike_db = UNLIKE_WEIGHT * max(NEIGHBOUR_DB + vowel_db - likeness_db, 0.0)
    if reference_is_first(evidence.lag_s):
        return room_db(evidence) + ORDER_DB + unlike_db / 2
    # A reference can be late, but is then no copy.
    copy_db = likeness_db if evidence.reference_is_louder else evidence.backward_db
    return room_db(evidence) + unlike_db * counts_unlikeness - copy_db / 4 * _mic_is_first(evidence)


@routine
def has_no_lag(evidence: Evidence) -> bool:
    return abs(evidence.lag_s) <= SAME_TIME_S


@routine
def reference_is_first(lag_s: float) -> bool:
    """Clearly, and on a clock that both tracks may share."""
    return SAME_TIME_S < lag_s <= LONGEST_DELAY_S


@routine
def room_db(evidence: Evidence) -> float:
    """A room cannot be undone, so a source predicts its echo much better than the echo predicts it."""
    chance_db = 1 + SETTLING_DB_S / max(evidence.related_s, 0.01)
    both_db = evidence.forward_db + evidence.backward_db + chance_db
    return min(2 * ROOM_DB * (evidence.forward_db - evidence.backward_db) / both_db, ROOM_DB)


@routine
def colour_db(evidence: Evidence) -> float:
    """What a filter removes both ways, beyond a copy. It marks a loudspeaker too close to show a room."""
    if room_db(evidence) < -PROOF_DB * evidence.reference_is_louder:
        return 0.0
    copy_db = evidence.copy_db * (ARRAY_FACTOR if has_no_lag(evidence) else 1.0)
    return max(min(evidence.forward_db, evidence.backward_db) - copy_db, 0.0)


@routine
def _turns_db(turns: int) -> float:
    """One counts for less: a loudspeaker or a mixer's input may have been switched on."""
    return TURN_DB * turns**1.5


@routine
def _would_carry_all(evidence: Evidence) -> bool:
    """Whether a leak by this path would hold all local sound. A far end or a mixer returns only some."""
    is_late_echo = evidence.lag_s > -BUFFERED_S and evidence.reference_is_louder
    return is_late_echo or evidence.has_earlier_path or not _mic_is_first(evidence)


@routine
def _mic_is_first(evidence: Evidence) -> bool:
    return -LONGEST_DELAY_S <= evidence.lag_s < -SAME_TIME_S
