"""Whether a sound that both tracks hold is an echo, or the local voice. Streams, files and debleed ask here.

That the two are alike proves nothing. An echo comes after its reference, has been through a room, and is of
all that is played. No term depends on a track's gain: turning it down does not change whose voice it is.
"""

from echocfb.compiled import State, routine
from echocfb.limits import MAX_DELAY_MS

LOCAL_VOICE, UNDECIDED, ECHO = range(-1, 2)

PROOF_DB = 3.0  # Odds beyond this are a verdict.
SAME_TIME_S = 0.0006  # Sound crosses a microphone array in this time, so a smaller lag has no order.
LONGEST_DELAY_S = MAX_DELAY_MS / 1000 + SAME_TIME_S  # Further apart, the two tracks share no clock.
BUFFERED_S = 0.008  # A device's buffers can make a reference this late.
ORDER_DB, ROOM_DB, TURN_DB = 20.0, 10.0, 4.0
SETTLING_DB_S = 2.0  # Two predictors that have only begun differ by chance.
VOWEL_DB, VOWEL_S, UNLIKE_WEIGHT = 10.0, 0.9, 1.5
NEIGHBOUR_DB = 9.0  # A wire, a codec or the next microphone of an array is predicted at least this well.


class Evidence(State):
    """About one path between the tracks."""

    lag_s: float  # From the reference to the microphone.
    related_s: float  # Of sound that came by it.
    forward_db: float  # What predicting the microphone from the reference removes, in that sound.
    backward_db: float
    copy_db: float  # What a gain and a delay alone remove.
    reference_is_louder: bool
    # How often the path took turns with playback that it did not carry, and with local sound that it did not.
    unheard_turns: int
    own_turns: int
    has_earlier_path: bool  # By which that local sound did reach the reference.


@routine
def verdict(evidence: Evidence, has_proved_echo: bool) -> int:
    """A path that has proved to be an echo stays one until the odds are against it."""
    odds_db = echo_odds_db(evidence)
    return (
        ECHO
        if odds_db > PROOF_DB * (not has_proved_echo)
        else LOCAL_VOICE
        if odds_db < -PROOF_DB
        else UNDECIDED
    )


@routine
def echo_odds_db(evidence: Evidence) -> float:
    unheard_turns, least_db, likeness_db = evidence.unheard_turns, NEIGHBOUR_DB, _likeness_db(evidence)
    if abs(evidence.lag_s) <= SAME_TIME_S:
        # A loudspeaker that was off for a while is likelier than a voice that reaches both tracks at once.
        unheard_turns = max(unheard_turns - 2, min(unheard_turns, 1))
        least_db += VOWEL_DB * max(
            1 - evidence.related_s / VOWEL_S, 0.0
        )  # Any first vowel is easy to predict.
    odds_db = room_db(evidence) - _turns_db(unheard_turns)
    # A reference that the microphone cannot predict was not made from it.
    unlike_db = UNLIKE_WEIGHT * max(least_db - likeness_db, 0.0)
    if reference_is_first(evidence.lag_s):
        return odds_db + ORDER_DB + unlike_db / 2
    if _mic_is_first(evidence):  # A reference can be late, but is then no copy.
        odds_db -= (likeness_db if evidence.reference_is_louder else evidence.backward_db) / 4
    has_more = unheard_turns == 0 and _would_carry_all(evidence)
    return odds_db + unlike_db * (unheard_turns <= 1) + _turns_db(evidence.own_turns) * has_more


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
def _likeness_db(evidence: Evidence) -> float:
    """A small loudspeaker close to the microphone has no room to tell the direction by, but it colours."""
    if room_db(evidence) < -PROOF_DB * evidence.reference_is_louder:
        return evidence.backward_db
    # The next microphone of an array colours too.
    copy_db = evidence.copy_db * (2 if abs(evidence.lag_s) <= SAME_TIME_S else 1)
    colour_db = max(min(evidence.forward_db, evidence.backward_db) - copy_db, 0.0)
    return evidence.backward_db - colour_db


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
