"""Whatever came before, a scene is soon handled as well as it is from a cold start."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from streaming import few_scenes

from echocfb.study.evaluation import histories
from echocfb.study.evaluation.scenes import ALWAYS, make_scene


@few_scenes(12)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(list(histories.EVENTS)), min_size=1, max_size=4),
    st.floats(0, 400),
    st.floats(-36, -16),
    st.booleans(),
)
@example(88, ["crosstalk"], 0.19, -24, False)  # An echo with no lag takes the place of the crosstalk.
def test_no_history_outlasts_one_scene(seed, events, delay_ms, echo_dbfs, as_file):
    made = make_scene(seed, seconds=6, near_talk=ALWAYS, delay_ms=delay_ms, echo_dbfs=echo_dbfs)
    other = make_scene(seed + 1, seconds=6, delay_ms=150)
    scene = np.array([made.echo + made.noise, made.reference])
    setting = histories.Setting(scene, [np.array([other.mic, other.reference])], [(made.near, 16000)])
    history = histories.draw_history(np.random.default_rng(seed), setting, events)
    cold_db = histories.removed_after_db([], scene)
    assert histories.removed_after_db(history, scene, as_file) >= histories.required_db(cold_db)
