"""The CPUs that machine code is built for: a few levels of each family, and no single model."""

from functools import cache
from typing import Any

from llvmlite import binding

_V2 = {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"}
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
# By LLVM's names, fastest first, each with the features that it needs.
X86_64_LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64": set[str]()}


def family() -> str:
    return binding.get_process_triple()


def family_cpus(triple: str | None = None) -> list[str]:
    return list(X86_64_LEVELS) if (triple or family()).startswith("x86_64") else ["generic"]


def best_cpu() -> str:
    """The fastest of the family's levels that this machine can run."""
    if len(family_cpus()) == 1:
        return family_cpus()[0]
    features = {name for name, is_present in binding.get_host_cpu_features().items() if is_present}
    return next(cpu for cpu, needed in X86_64_LEVELS.items() if needed <= features)


@cache
def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(family())


def target_machine(cpu: str) -> Any:
    # As numba does: LLVM's loader takes static code on x86, and needs independent code on POWER.
    relocation = {"x86": "static", "ppc": "pic"}.get(_target().name[:3], "default")
    return _target().create_target_machine(cpu, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def linker_machine(triple: str, cpu: str) -> Any:
    """For an object that a C compiler links, into a program or a shared library, on any machine."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    features, relocation = ("+simd128", "static") if triple.startswith("wasm") else ("", "pic")
    return binding.Target.from_triple(triple).create_target_machine(
        cpu, features, opt=3, reloc=relocation, codemodel="default"
    )
