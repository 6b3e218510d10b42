"""The systems that a library can be built for."""

import platform
import sys

from echocfb.errors import EchoCfbError

# With LLVM's names. Windows has two conventions for a compiler's helper functions: MinGW's and Microsoft's.
TRIPLES = {
    "x86_64-linux": "x86_64-unknown-linux-gnu",
    "arm64-linux": "aarch64-unknown-linux-gnu",
    "x86_64-macos": "x86_64-apple-macosx10.13.0",
    "arm64-macos": "arm64-apple-macosx11.0.0",
    "x86_64-windows": "x86_64-w64-windows-gnu",
    "arm64-windows": "aarch64-w64-windows-gnu",
    "x86_64-windows-msvc": "x86_64-pc-windows-msvc",
    "arm64-windows-msvc": "aarch64-pc-windows-msvc",
    "arm64-android": "aarch64-unknown-linux-android21",  # Unlike Linux's, it leaves the register x18 alone.
    "x86_64-android": "x86_64-unknown-linux-android21",
    "arm64-ios": "arm64-apple-ios12.0.0",
    "arm64-ios-simulator": "arm64-apple-ios14.0.0-simulator",
    "x86_64-ios-simulator": "x86_64-apple-ios12.0.0-simulator",
}
# Not a choice of --target: only the web host can make use of it.
ALL_TRIPLES = TRIPLES | {"wasm32": "wasm32-unknown-wasi"}
_PROCESSORS = {"amd64": "x86_64", "aarch64": "arm64"}
_SYSTEMS = {"darwin": "macos", "win32": "windows"}


def own_target() -> str:
    processor = platform.machine().lower()
    target = f"{_PROCESSORS.get(processor, processor)}-{_SYSTEMS.get(sys.platform, sys.platform)}"
    if target not in TRIPLES:
        raise EchoCfbError(f"there is no C library for {target}; give --target, one of {', '.join(TRIPLES)}")
    return target
