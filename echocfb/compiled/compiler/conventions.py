"""Gives an object what a C compiler's have: unwind tables, and guards on its branches and returns.

A linker keeps a guard on only if every object is marked as having it. Each guard's instructions do nothing on
a CPU that is too old for it.
"""

import re

from llvmlite import binding

# By processor, for Linux and Android: the attributes of every function, and the flags of the module.
_GUARDS = {
    "x86_64": ("", ["cf-protection-branch", "cf-protection-return"]),  # CET
    "aarch64": (  # BTI, PAC and GCS
        '"branch-target-enforcement"="true" "sign-return-address"="non-leaf"',
        ["branch-target-enforcement", "sign-return-address", "guarded-control-stack"],
    ),
}
_UP_TO_ATTRIBUTES = re.compile(r"^define .*\)( \w*unnamed_addr)?", re.MULTILINE)
_MERGE_BY_MINIMUM = 8  # LLVM's number for that kind of flag.


def with_conventions(bitcode: bytes, triple: str) -> bytes:
    """By way of text, since llvmlite cannot set an attribute that has a value."""
    attributes, flags = _GUARDS.get(triple.partition("-")[0], ("", [])) if "-linux" in triple else ("", [])
    flag_lines = [
        f'!llvm.module.flags = !{{!{index}}}\n!{index} = !{{i32 {_MERGE_BY_MINIMUM}, !"{flag}", i32 1}}'
        for index, flag in enumerate(flags)
    ]
    with binding.create_context() as context:
        with binding.parse_bitcode(bitcode, context) as module:
            text = _UP_TO_ATTRIBUTES.sub(rf"\g<0> uwtable {attributes}", str(module))
        with binding.parse_assembly(text, context) as module:
            module.link_in(binding.parse_assembly("\n".join(flag_lines), context))
            return module.as_bitcode()
