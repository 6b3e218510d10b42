"""Measures steal time: the CPU time in which a virtual machine's host ran something else."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Steal:
    share: float = 0.0

    def __str__(self) -> str:
        return f"a virtual machine's host took {self.share:.1%} of the CPU time"


@contextmanager
def measuring_steal() -> Iterator[Steal]:
    """The result is filled in when the block ends."""
    steal, before = Steal(), _cpu_ticks()
    yield steal
    ticks = [now - then for now, then in zip(_cpu_ticks(), before, strict=True)]
    steal.share = ticks[-1] / sum(ticks)


def _cpu_ticks() -> list[int]:
    """By kind of use, with steal time last."""
    return [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
