import pickle

from echocfb.compiled import Floats1, State, entry_point, kernel, zeros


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


def test_a_kernel_updates_state_in_place_and_a_pickle_carries_on_alone():
    original = Counters(members=[Counter(values=zeros(3)), Counter(count=1, values=zeros(3))])
    count(original)
    copy = pickle.loads(pickle.dumps(original))
    entry_point(count, copy)(copy)
    assert (original.total, copy.total, copy.touched) == (1.0, 2.0, True)
    assert original.members[1].values.tolist() == [0, 7, 0]
    assert copy.members[1].values.tolist() == [0, 7, 7]
