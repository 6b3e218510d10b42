"""However the two voices reach the two tracks, the local one is kept."""

import numpy as np
import pytest

from echocfb.study.evaluation.wirings import Route, Wiring, draw_wiring, run_wiring

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(16))
def test_the_voice_is_kept_and_an_echo_with_evidence_goes(seed):
    wiring = draw_wiring(np.random.default_rng(seed), turns=4)
    for outcome in filter(None, run_wiring(wiring, seed)):
        assert outcome.loss_db < 6, wiring.describe()
        if wiring.has_plain_echo:
            assert outcome.removed_db > 20, wiring.describe()


def test_a_wiring_that_is_left_out_is_another_with_the_talkers_names_swapped():
    monologue = Wiring("room", None, leak=Route("wire", 3, -6, is_from_track=False))
    assert run_wiring(monologue, 0) == (None, None)
    assert all(run_wiring(Wiring("room", "wire", leak=monologue.leak, turn_s=3), 0))
