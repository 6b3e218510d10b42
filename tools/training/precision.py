"""The fastest floating-point type for this CPU's matrix products."""

import torch

# bfloat16 is about twice as fast as float32 on a CPU that has it, and far slower on one that has not.
FAST_FLOAT = torch.bfloat16 if torch.cpu.get_capabilities().get("avx512_bf16") else torch.float32


def fast_floats() -> torch.autocast:
    return torch.autocast("cpu", torch.bfloat16, enabled=FAST_FLOAT is torch.bfloat16)
