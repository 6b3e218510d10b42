"""The judge, on evidence that is set by hand."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from echocfb.engine.observers.judge import ECHO, LOCAL_VOICE, UNDECIDED, Evidence, echo_odds_db, verdict

COPY, ROOM, REVERSED_ROOM, NEIGHBOUR = (28, 28), (18, 5), (7, 18), (13, 12)


def evidence(lag_ms, predicted_db, **others):
    forward_db, backward_db = predicted_db
    others = {"copy_db": min(predicted_db), **others}
    return Evidence(
        lag_s=lag_ms / 1000, related_s=3.0, forward_db=forward_db, backward_db=backward_db, **others
    )


@pytest.mark.parametrize(
    "lag_ms, predicted_db, others, expected",
    [
        (60, COPY, {}, ECHO),
        (60, ROOM, {"unheard_turns": 3}, ECHO),  # a loudspeaker that is switched off and on
        (60, COPY, {"unheard_turns": 4}, LOCAL_VOICE),  # a leak, between recorders that were started apart
        (0, ROOM, {}, ECHO),
        (0, NEIGHBOUR, {}, UNDECIDED),
        (0, COPY, {}, UNDECIDED),
        (0, COPY, {"own_turns": 1}, ECHO),  # a digital mix
        (0, COPY, {"unheard_turns": 1, "own_turns": 2}, LOCAL_VOICE),
        (0, ROOM, {"unheard_turns": 3}, ECHO),
        (0, ROOM, {"unheard_turns": 3, "has_later_path": True}, LOCAL_VOICE),  # a leak that is played
        (-3, ROOM, {"unheard_turns": 1}, ECHO),
        (-3, ROOM, {"unheard_turns": 2}, UNDECIDED),  # two distant microphones
        (-3, REVERSED_ROOM, {}, LOCAL_VOICE),
        (-3, REVERSED_ROOM, {"copy_db": 2, "reference_is_louder": True}, LOCAL_VOICE),  # a track turned down
        (-3, COPY, {"copy_db": 2, "reference_is_louder": True}, ECHO),  # a small loudspeaker, close by
        (-3, COPY, {"copy_db": 6}, UNDECIDED),  # a leak from before the microphone's low cut
        (-3, COPY, {"own_turns": 2}, LOCAL_VOICE),  # a mixer's input that is muted at times
        (-3, COPY, {"own_turns": 2, "reference_is_louder": True}, ECHO),
        (-500, COPY, {"own_turns": 5, "reference_is_louder": True}, LOCAL_VOICE),  # a choppy return
        (-500, COPY, {"own_turns": 5, "has_earlier_path": True}, ECHO),
        (-30_000, ROOM, {}, ECHO),
        (-30_000, ROOM, {"unheard_turns": 2}, UNDECIDED),  # a voicemail
    ],
)
def test_verdicts(lag_ms, predicted_db, others, expected):
    assert verdict(evidence(lag_ms, predicted_db, **others), False) == expected


@given(
    st.floats(-5000, 5000),
    st.tuples(st.floats(0, 30), st.floats(0, 30)),
    st.integers(0, 6),
    st.integers(0, 6),
)
def test_playback_that_goes_unheard_never_speaks_for_an_echo(lag_ms, predicted_db, unheard, own):
    fewer, more = (evidence(lag_ms, predicted_db, unheard_turns=unheard + n, own_turns=own) for n in (0, 1))
    assert echo_odds_db(more) <= echo_odds_db(fewer)


@given(st.floats(-5000, 0.5), st.floats(9, 30))
def test_likeness_alone_is_never_an_echo(lag_ms, predicted_db):
    assert verdict(evidence(lag_ms, (predicted_db, predicted_db)), False) != ECHO
