"""Writes a file so that it is either complete or not there."""

import errno
import glob
import hashlib
import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from echocfb.errors import EchoCfbError
from echocfb.files.paths import AnyPath, is_stream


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
def scratch_beside(path: AnyPath) -> Iterator[IO[bytes]]:
    """A file with a name, on the disk that has room for the output at `path`. It counts as a partial one."""
    scratch = _partial_path(os.path.realpath(path))
    try:
        with open(scratch, "x+b") as file:
            yield file
    finally:
        with suppress(FileNotFoundError):
            os.remove(scratch)


def remove_partials(paths: Iterable[AnyPath]) -> None:
    """Remove what killed writers of these files left behind. Those of other files may still be at work."""
    left_in: dict[str, dict[str, list[str]]] = {}  # by folder, then by stem
    for path in paths:
        folder = os.path.dirname(path)
        if folder not in left_in:
            left_in[folder] = defaultdict(list)
            for name in glob.glob(".echocfb-*.part", root_dir=folder or None):
                left_in[folder][name.rpartition("-")[0]].append(name)
        for name in left_in[folder].get(_partial_stem(path), ()):
            with suppress(OSError):
                os.remove(os.path.join(folder, name))


def _partial_path(target: str) -> str:
    return os.path.join(os.path.dirname(target), f"{_partial_stem(target)}-{secrets.token_hex(6)}.part")


def _partial_stem(target: AnyPath) -> str:
    """Tells whose a partial file is, and is short however long the target's name."""
    return f".echocfb-{hashlib.blake2s(os.fsencode(os.path.basename(target)), digest_size=8).hexdigest()}"


@contextmanager
def _renamed_into_place(target: str) -> Iterator[IO[bytes]]:
    if os.path.isdir(target):
        raise OSError(errno.EISDIR, "it is a folder")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    if not os.path.isdir(os.path.dirname(target)):
        raise OSError(errno.ENOENT, "its folder does not exist")
    partial = _partial_path(target)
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
