"""Paths as the commands take them, and the check that an output is not an input."""

import os
import stat
from collections.abc import Iterable

from echocfb.errors import EchoCfbError

AnyPath = str | os.PathLike[str]
STANDARD_STREAM = "-"
STDIN_DESCRIPTOR, STDOUT_DESCRIPTOR = 0, 1
# The names of outputs that also take a recording's other streams, each with FFmpeg's muxer.
VIDEO_MUXERS = {".mkv": "matroska", ".mp4": "mp4", ".mov": "mov", ".webm": "webm"}


def identify(path: AnyPath, standard_descriptor: int = STDIN_DESCRIPTOR) -> object:
    """A value that is equal for any two names of one file: links, other spellings and redirections."""
    is_standard = os.fspath(path) == STANDARD_STREAM
    try:
        status = os.fstat(standard_descriptor) if is_standard else os.stat(path)
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    except OSError:
        pass
    return standard_descriptor if is_standard else os.path.normcase(os.path.realpath(path))


def refuse_overwrite(outputs: Iterable[AnyPath], inputs: Iterable[AnyPath]) -> None:
    taken = {identify(path): "an input" for path in inputs}
    for path in outputs:
        identity = identify(path, STDOUT_DESCRIPTOR)
        if identity in taken:
            name = "standard output" if os.fspath(path) == STANDARD_STREAM else os.fspath(path)
            raise EchoCfbError(f"refusing to overwrite {name}: it is also {taken[identity]}")
        taken[identity] = "another output"


def is_standard_output(path: AnyPath) -> bool:
    """Whether `path` is "-" or another name for it, such as /dev/stdout."""
    try:
        return os.fspath(path) == STANDARD_STREAM or os.path.samestat(
            os.stat(path), os.fstat(STDOUT_DESCRIPTOR)
        )
    except OSError:
        return False


def is_stream(output: AnyPath) -> bool:
    """Whether an output is standard output, a pipe or a device, which is written to and not replaced."""
    if os.fspath(output) == STANDARD_STREAM:
        return True
    return os.path.exists(output) and not os.path.isfile(output) and not os.path.isdir(output)
