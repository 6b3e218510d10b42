"""Writes an export's files, all or none."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from echocfb.export.library import KERNEL_PREFIX
from echocfb.files.atomic import replacing
from echocfb.files.outputs import writing_outputs


@contextmanager
def making_folder(folder: Path) -> Iterator[None]:
    """Before the wait for the compiler, in case it cannot be made. A failure takes it away again."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for path in new:
                path.rmdir()
        raise


def write_folder(folder: Path, files: dict[str, bytes], *, force: bool) -> None:
    # A C build takes every object in the folder, so an earlier export's other kernels have to go.
    is_library = any(name.startswith(KERNEL_PREFIX) for name in files)
    stale = [path for path in folder.glob(f"{KERNEL_PREFIX}*.o") if is_library and path.name not in files]
    with writing_outputs(chosen=[*(folder / name for name in files), *stale], force=force):
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(folder / name) as file:
                file.write(content)
    for path in stale:
        path.unlink()
