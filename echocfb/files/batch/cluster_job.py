"""What runs on a cluster's worker: a job, unless the worker is unfit for it or the job's last worker died."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from echocfb.errors import EchoCfbError
from echocfb.files.batch.workers import Job, Result, attempt


class Declined(Enum):
    UNFIT_WORKER = "unfit worker"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Workplace:
    """`markers` is a new folder among the outputs, which a folder of the same name on another disk lacks."""

    inputs: tuple[Path, ...]
    markers: Path

    def fault(self) -> str | None:
        """What this machine cannot do."""
        for path in self.inputs:
            if not os.path.exists(path):
                return f"cannot see {path}"
        if not os.path.isdir(self.markers):
            return f"cannot see {self.markers.parent}"
        return None if os.access(self.markers, os.W_OK) else f"cannot write to {self.markers.parent}"


def run_once(
    work: Callable[[Job], Result], job: Job, workplace: Workplace, marker_name: str
) -> Result | EchoCfbError | Declined:
    """Dask hands a dead worker's tasks on, begun or not. A marker that is left tells which had begun."""
    if workplace.fault():
        return Declined.UNFIT_WORKER
    marker = workplace.markers / marker_name
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return Declined.INTERRUPTED
    result = attempt(work, job)
    marker.unlink(missing_ok=True)
    return result
