"""Writes a file so that it is either complete or not there."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from echocfb.audio.files.paths import AnyPath, is_stream
from echocfb.errors import EchoCfbError


@contextmanager
def replacing(path: AnyPath) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of `path` only if the block ends without an exception."""
    try:
        with open(path, "wb") if is_stream(path) else _renamed_into_place(os.path.realpath(path)) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise EchoCfbError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error


@contextmanager
def _renamed_into_place(target: str) -> Iterator[IO[bytes]]:
    if os.path.isdir(target):
        raise OSError(errno.EISDIR, "it is a folder")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    if not os.path.isdir(os.path.dirname(target)):
        raise OSError(errno.ENOENT, "its folder does not exist")
    partial = os.path.join(os.path.dirname(target), f".echocfb-{secrets.token_hex(6)}.part")
    try:
        with open(partial, "x+b") as file:
            with suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)
