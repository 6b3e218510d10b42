"""The rule by which a command replaces files.

No output replaces an input. A name that the user gave may replace anything else. A name that echocfb chose
replaces only what echocfb wrote and nobody has changed, unless the user forces it.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from echocfb.errors import EchoCfbError
from echocfb.files import ledger
from echocfb.files.atomic import remove_partials, together
from echocfb.files.paths import AnyPath, refuse_overwrite


@contextmanager
def writing_outputs(
    *,
    given: Sequence[AnyPath] = (),
    chosen: Sequence[AnyPath] = (),
    inputs: Iterable[AnyPath] = (),
    force: bool = False,
    sweep: bool = True,
) -> Iterator[None]:
    """Write the files with `replacing` inside the block. They take their places together, at its end.

    `sweep` first removes the partial files that a killed run left of them, which means listing their folders.
    """
    refuse_overwrite([*given, *chosen], inputs)
    guarded = () if force else chosen
    refuse_foreign(guarded)
    if sweep:
        remove_partials([*given, *chosen])

    def approve(partials: Mapping[str, str]) -> None:
        refuse_foreign(guarded)  # again, since the work may have taken hours
        # Before the renaming, so that a run that is killed leaves no file that the next would not know.
        for path in chosen:
            if partial := partials.get(os.path.realpath(path)):
                ledger.record(path, partial)

    with together([*given, *chosen], approve):
        yield


def refuse_foreign(paths: Iterable[AnyPath]) -> None:
    for path in paths:
        if os.path.exists(path) and not os.path.isdir(path) and not ledger.is_as_written(path):
            cause = (
                "it has changed since echocfb wrote it"
                if ledger.is_listed(path)
                else "echocfb has no record of writing it"
            )
            raise EchoCfbError(
                f"refusing to overwrite {os.fspath(path)}: {cause}; "
                "move it, choose another folder, or give --force"
            )
