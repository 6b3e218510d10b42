"""The benchmark of kept sound tells doing nothing from erasing everything."""

import numpy as np
import pytest

from echocfb.study.evaluation.material import Material
from tools.common.peers import Untouched
from tools.kept_sound import mean_sdrs_db, wiring_counts


class Silent(Untouched):
    def process(self, mic, reference):
        return np.zeros_like(mic)


SYSTEMS = {"untouched": Untouched, "silent": Silent}


@pytest.mark.slow
def test_neither_doing_nothing_nor_silence_wins_both_counts():
    counts = wiring_counts(SYSTEMS, range(3), Material())
    (kept, calls), (removed, echoes) = (map(int, count.split(" of ")) for count in counts["untouched"])
    assert kept == calls > 0 and removed == 0 < echoes
    assert counts["silent"] == [f"0 of {calls}", f"{echoes} of {echoes}"]


def test_the_sdr_is_against_the_microphones():
    sdrs_db = mean_sdrs_db(SYSTEMS, "transparency/voice-15db", range(1), Material())
    assert sdrs_db["untouched"] == pytest.approx(0, abs=0.01) and sdrs_db["silent"] < -10
