"""The files that a C compiler builds, which every other host is made of."""

from collections.abc import Sequence
from typing import Any

from echocfb.compiled.targets import family_cpus
from echocfb.errors import EchoCfbError
from echocfb.export import c_source
from echocfb.export.image import Tables
from echocfb.export.model import models_of
from echocfb.export.platforms import ALL_TRIPLES

KERNEL_PREFIX = "echocfb_kernel_"


def library_files(
    rates: Sequence[int], target: str, cpus: Sequence[str], options: dict[str, Any]
) -> dict[str, bytes]:
    """By name. `options` are EchoCanceller's keywords. No `cpus` means all."""
    triple, offered = ALL_TRIPLES[target], family_cpus(ALL_TRIPLES[target])
    if unknown := [cpu for cpu in cpus if cpu not in offered]:
        raise EchoCfbError(f"{target} has no CPU level {unknown[0]!r}, only {', '.join(offered)}")
    tables = Tables()
    models = [model for rate in sorted(set(rates)) for model in models_of(rate, options, tables)]
    symbols = {cpu: KERNEL_PREFIX + cpu.replace("-", "_") for cpu in offered if cpu in (cpus or offered)}
    kernel = models[0].kernel
    files = {f"{symbol}.o": kernel.linkable_object(triple, cpu, symbol) for cpu, symbol in symbols.items()}
    settings = {"target": target, "rates": sorted({model.sample_rate for model in models})} | options
    files |= c_source.build_files(list(files))
    files["echocfb_data.h"] = c_source.data(models, tables, symbols).encode()
    files["echocfb.c"] = (c_source.WRITTEN_BY_HAND / "echocfb.c").read_bytes()
    files["echocfb.h"] = c_source.header(settings).encode()
    return files
