"""Measures whether the machine stalled, which is the only excuse for a real-time check that fails.

The watchers are processes of their own, one for each core, so that a fault of ours cannot pass for a stall.
"""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

STALL_S = 0.015  # about the least that makes a loudspeaker or a virtual microphone run dry
COUNTED_S = 0.005  # about a cycle of PipeWire's graph
MOST_TRIES = 4
WATCHER = """
import os, select, sys, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {int(sys.argv[1])})
step_s, longest_s, count, then_s = 0.004, 0.0, 0, time.monotonic()
while not select.select([0], [], [], step_s)[0]:
    now_s = time.monotonic()
    late_s, then_s = now_s - then_s - step_s, now_s
    longest_s, count = max(longest_s, late_s), count + (late_s > float(sys.argv[2]))
print(longest_s, count)
"""


@dataclass
class Stalls:
    longest_s: float = 0.0
    count: int = 0  # on all cores together

    def __str__(self) -> str:
        return (
            f"stalls over {1000 * COUNTED_S:.0f} ms: {self.count}, the longest {1000 * self.longest_s:.0f} ms"
        )


@contextmanager
def watching_for_stalls() -> Iterator[Stalls]:
    """The result is filled in when the block ends."""
    cores = sorted(os.sched_getaffinity(0))[:8] if hasattr(os, "sched_getaffinity") else [0]
    command, stalls = [sys.executable, "-S", "-c", WATCHER], Stalls()
    watchers = [
        subprocess.Popen([*command, str(core), str(COUNTED_S)], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        for core in cores
    ]
    try:
        yield stalls
    finally:
        for longest_s, count in ((watcher.communicate()[0] or b"0 0").split() for watcher in watchers):
            stalls.longest_s, stalls.count = (
                max(stalls.longest_s, float(longest_s)),
                stalls.count + int(count),
            )


def repeat_if_stalled(check: Callable[[], None]) -> None:
    """A failure stands unless a stall was measured during that try. So does the last one."""
    for tries_left in reversed(range(MOST_TRIES)):
        try:
            with watching_for_stalls() as stalls:
                return check()
        except AssertionError as error:
            note = f"the machine's longest stall was {1000 * stalls.longest_s:.0f} ms"
            if stalls.longest_s < STALL_S or not tries_left:
                error.add_note(note)
                raise
            warnings.warn(f"trying again, as {note}: {error}", stacklevel=2)
