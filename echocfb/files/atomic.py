"""Writes a file, or several together, so that each is either complete or not there."""

import errno
import glob
import hashlib
import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import IO

from echocfb.errors import EchoCfbError
from echocfb.files.paths import AnyPath, is_stream

# The targets of the `together` block under way, each with its finished partial file once it has one.
_waiting: ContextVar[dict[str, str]] = ContextVar("waiting")


@contextmanager
def replacing(path: AnyPath) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of `path` only if the block ends without an exception."""
    with (
        _naming_failure(path),
        open(path, "wb") if is_stream(path) else _renamed_into_place(os.path.realpath(path)) as file,
    ):
        yield file


@contextmanager
def together(paths: Iterable[AnyPath], approve: Callable[[Mapping[str, str]], None]) -> Iterator[None]:
    """Within the block, `replacing` leaves these paths as they are. At its end all are replaced, or none.

    Just before that, `approve` is given the new file for each real path.
    """
    waiting = dict.fromkeys(map(os.path.realpath, paths), "")
    token = _waiting.set(waiting)
    try:
        yield
        finished = {target: partial for target, partial in waiting.items() if partial}
        approve(finished)
        _rename_all(finished)
    finally:
        _waiting.reset(token)
        _remove(filter(None, waiting.values()))


@contextmanager
def scratch_beside(path: AnyPath) -> Iterator[IO[bytes]]:
    """A file with a name, on the disk that has room for the output at `path`. It counts as a partial one."""
    scratch = _partial_path(os.path.realpath(path))
    try:
        with open(scratch, "x+b") as file:
            yield file
    finally:
        _remove([scratch])


@contextmanager
def scratch_folder_beside(path: AnyPath) -> Iterator[str]:
    """As `scratch_beside`, but a folder."""
    scratch = _partial_path(os.path.realpath(path))
    try:
        os.mkdir(scratch)
        yield scratch
    finally:
        _remove([scratch])


def remove_partials(paths: Iterable[AnyPath]) -> None:
    """Remove what killed writers of these files left behind. Those of other files may still be at work."""
    left_in: dict[str, dict[str, list[str]]] = {}  # by folder, then by stem
    for path in map(os.path.realpath, paths):
        folder = os.path.dirname(path)
        if folder not in left_in:
            left_in[folder] = defaultdict(list)
            for name in glob.glob(".echocfb-*.part", root_dir=folder):
                left_in[folder][name.rpartition("-")[0]].append(os.path.join(folder, name))
        _remove(left_in[folder].get(_partial_stem(path), ()))


def _remove(partials: Iterable[str]) -> None:
    for partial in partials:
        with suppress(OSError):
            (shutil.rmtree if os.path.isdir(partial) else os.remove)(partial)


def _partial_path(target: str) -> str:
    return os.path.join(os.path.dirname(target), f"{_partial_stem(target)}-{secrets.token_hex(6)}.part")


def _partial_stem(target: AnyPath) -> str:
    """Tells whose a partial file is, and is short however long the target's name."""
    return f".echocfb-{hashlib.blake2s(os.fsencode(os.path.basename(target)), digest_size=8).hexdigest()}"


@contextmanager
def _naming_failure(path: AnyPath) -> Iterator[None]:
    try:
        yield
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
    partial = _partial_path(target)
    try:
        with open(partial, "x+b") as file:
            with suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target in (waiting := _waiting.get({})):
            waiting[target] = partial
        else:
            os.replace(partial, target)
    except BaseException:
        _remove([partial])
        raise


def _rename_all(partials: Mapping[str, str]) -> None:
    """If one cannot be renamed, as when Windows has the old file open, the others are put back."""
    earlier = {target: _partial_path(target) for target in partials if os.path.exists(target)}
    renamed = []
    try:
        for target, partial in partials.items():
            with suppress(KeyError, OSError):  # a disk with no hard links offers no way back
                os.link(target, earlier[target])
            with _naming_failure(target):
                os.replace(partial, target)
            renamed.append(target)
    except BaseException:
        for target in renamed:
            with suppress(OSError):
                os.replace(earlier[target], target) if target in earlier else os.remove(target)
        raise
    finally:
        _remove(earlier.values())
