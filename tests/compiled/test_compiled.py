import pickle
import subprocess
import sys

from echocfb.compiled import Floats1, State, kernel, zeros

# Prints a hash of an object with a routine too large to inline. An argument has it compile other code first.
BUILD = """
import hashlib, sys
from echocfb.compiled import Floats1, Floats2, State
from echocfb.compiled.compiler.objects import build_object
from echocfb.compiled.targets import best_cpu, family, linker_machine
from echocfb.dsp.transform import Transform, to_spectrum

class Probe(State):
    transform: Transform
    samples: Floats1
    spectrum: Floats2

def other(probe: Probe) -> None:
    probe.samples[0] = 1

def twice(probe: Probe) -> None:
    to_spectrum(probe.transform, probe.samples, 0, probe.spectrum)
    to_spectrum(probe.transform, probe.samples, 1, probe.spectrum)

for function in (other, twice) if sys.argv[1:] else (twice,):
    code = build_object(function, linker_machine(family(), best_cpu()), "run")
assert b"to_spectrum" in code
print(hashlib.sha256(code).hexdigest())
"""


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
    count(copy)
    assert (original.total, copy.total, copy.touched) == (1.0, 2.0, True)
    assert original.members[1].values.tolist() == [0, 7, 0]
    assert copy.members[1].values.tolist() == [0, 7, 7]


def test_an_object_does_not_depend_on_what_was_compiled_before():
    first, second = (
        subprocess.check_output([sys.executable, "-c", BUILD, *flag]) for flag in ([], ["other"])
    )
    assert first == second
