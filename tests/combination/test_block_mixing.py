import numpy as np
import pytest

from echocfb.combination.kalman.block_mixing import mix_block
from echocfb.combination.rules import Supervisor
from echocfb.combination.supervisor import make_supervisor, supervise
from echocfb.compiled import kernel, zeros
from echocfb.study.evaluation.levels import ratio_db


@kernel
def mix_both_ways(by_block, by_sample, mic, fast, slow, mixed, exact):
    mix_block(by_block, mic, fast, slow, mixed)
    for n in range(len(mic)):
        exact[n] = slow[n] + by_sample.weight * (fast[n] - slow[n])
        supervise(by_sample, mic[n] - exact[n], fast[n] - slow[n])


def mixed_errors(supervisor):
    """By block and by sample, when first the fast filter is the better and then the slow one."""
    echo, fast_error, slow_error = np.random.default_rng(0).standard_normal((3, 4096), np.float32)
    fast_error[:2048] /= 5
    slow_error[2048:] /= 5
    mixed, exact = zeros(4096), zeros(4096)
    supervisors = make_supervisor(supervisor), make_supervisor(supervisor)
    mix_both_ways(*supervisors, echo, echo + fast_error, echo + slow_error, mixed, exact)
    assert supervisors[0].weight < 0.1
    return mixed - echo, exact - echo


def test_the_block_supervisor_follows_the_papers_sample_by_sample():
    by_block, by_sample = mixed_errors(Supervisor(0.3))
    assert ratio_db(by_sample, by_block - by_sample) > 20


def test_the_normalized_block_supervisor_settles_where_the_papers_does():
    by_block, by_sample = mixed_errors(Supervisor(0.1, normalized=True, beta=0.02))
    for settled in (slice(256, 2048), slice(2304, None)):  # it needs eight runs of 16 to change sides
        assert ratio_db(by_block[settled], by_sample[settled]) == pytest.approx(0, abs=0.5)
