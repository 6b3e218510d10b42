import weakref

import numpy as np

from echocfb.files.tape import forked


def test_every_branch_gets_every_block_and_none_is_held_once_all_have_had_it():
    made = []

    def blocks():
        for number in range(100):
            made.append(weakref.ref(block := np.full(4, number)))
            yield block

    ahead, behind = forked(blocks(), 2)
    assert [next(ahead)[0] for _ in range(3)] == [0, 1, 2]
    for number, block in enumerate(behind):
        assert block[0] == number
        assert number > 96 or next(ahead)[0] == number + 3
        assert sum(its() is not None for its in made) <= 5
    assert number == 99 and next(ahead, None) is None
