"""Writes the folder that a C compiler builds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from echocfb.compiled.targets import family_cpus
from echocfb.errors import EchoCfbError
from echocfb.export import c_source
from echocfb.export.image import Tables
from echocfb.export.model import models_of
from echocfb.export.platforms import TRIPLES
from echocfb.files.atomic import replacing
from echocfb.files.outputs import writing_outputs

KERNEL_PREFIX = "echocfb_kernel_"


def export_library(
    folder: Path,
    rates: Sequence[int],
    target: str,
    cpus: Sequence[str],
    options: dict[str, Any],
    *,
    force: bool = False,
) -> list[str]:
    """`options` are EchoCanceller's keywords. No `cpus` means all. Returns the names of the files."""
    triple, offered = TRIPLES[target], family_cpus(TRIPLES[target])
    if unknown := [cpu for cpu in cpus if cpu not in offered]:
        raise EchoCfbError(f"{target} has no CPU level {unknown[0]!r}, only {', '.join(offered)}")
    tables = Tables()
    models = [model for rate in sorted(set(rates)) for model in models_of(rate, options, tables)]
    folder.mkdir(parents=True, exist_ok=True)  # Before the wait for the compiler, in case it cannot be made.
    symbols = {cpu: KERNEL_PREFIX + cpu.replace("-", "_") for cpu in offered if cpu in (cpus or offered)}
    kernel = models[0].kernel
    files = {f"{symbol}.o": kernel.linkable_object(triple, cpu, symbol) for cpu, symbol in symbols.items()}
    settings = {"target": target, "rates": sorted({model.sample_rate for model in models})} | options
    files["echocfb_data.h"] = c_source.data(models, tables, symbols).encode()
    files["echocfb.c"] = (c_source.WRITTEN_BY_HAND / "echocfb.c").read_bytes()
    files["echocfb.h"] = c_source.header(settings).encode()
    # The build takes every object in the folder, so an earlier export's other kernels have to go.
    stale = [path for path in folder.glob(f"{KERNEL_PREFIX}*.o") if path.name not in files]
    with writing_outputs(chosen=[*(folder / name for name in files), *stale], force=force):
        for name, content in files.items():
            with replacing(folder / name) as file:
                file.write(content)
    for path in stale:
        path.unlink()
    return sorted(files)
