import pickle

import numpy as np
import pytest

from echocfb.compiled import Floats1, State, kernel, zeros
from echocfb.dsp.transform import Transform, to_samples, to_spectrum


class Counter(State):
    count: int
    values: Floats1


class Counters(State):
    total: float
    touched: bool
    members: list[Counter]


@kernel
def count(counters):
    counters.touched = True
    for index in range(len(counters.members)):
        member = counters.members[index]
        member.values[member.count] = 7
        member.count += 1
        counters.total += 0.5


@kernel
def there_and_back(transform, samples, first_block, spectrum, restored):
    to_spectrum(transform, samples, first_block, spectrum)
    to_samples(transform, spectrum, first_block, restored)


def test_a_kernel_updates_state_in_place_and_a_pickle_carries_on_alone():
    original = Counters(members=[Counter(values=zeros(3)), Counter(count=1, values=zeros(3))])
    count(original)
    copy = pickle.loads(pickle.dumps(original))
    count(copy)
    assert (original.total, copy.total, copy.touched) == (1.0, 2.0, True)
    assert original.members[1].values.tolist() == [0, 7, 0]
    assert copy.members[1].values.tolist() == [0, 7, 7]


@pytest.mark.parametrize("block", [32, 64, 96, 128, 352, 384])
@pytest.mark.parametrize(("first_block", "blocks"), [(0, 2), (0, 1), (1, 1)])
def test_the_transform_matches_its_definition_and_inverts(block, first_block, blocks):
    samples = np.random.default_rng(block).standard_normal(blocks * block).astype(np.float32)
    spectrum, restored = zeros(2, block), zeros(len(samples))
    there_and_back(Transform(block), samples, first_block, spectrum, restored)
    n = first_block * block + np.arange(len(samples))
    expected = np.exp(-1j * np.pi * np.outer(np.arange(block) + 0.5, n) / block) @ samples
    np.testing.assert_allclose(spectrum[0] + 1j * spectrum[1], expected, atol=1e-4)
    np.testing.assert_allclose(restored, samples, atol=1e-5)
