"""Deals stretches of the stored calls to the fit."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from echocfb.compiled import kernel
from echocfb.suppression.bands import GROUPS
from tools.training.examples import BLOCKS, FEATURE_STEP, SUPPRESSOR_BLOCK
from tools.training.precision import FAST_FLOAT

CALLS_A_BATCH, UNROLLED_BLOCKS = 30, 250
STRETCHES_A_CALL = BLOCKS // UNROLLED_BLOCKS
_FEATURE_OF_BYTE = (torch.arange(256).to(torch.int8) * FEATURE_STEP).to(FAST_FLOAT)


def read_some_call(folder: Path, rng: np.random.Generator, call: np.ndarray) -> None:
    paths = sorted(folder.glob("*.calls"))  # More may be generated meanwhile.
    path = paths[rng.integers(len(paths))]
    with path.open("rb") as file:
        file.seek(call.nbytes * int(rng.integers(path.stat().st_size // call.nbytes)))
        file.readinto(call.data)
        if hasattr(os, "posix_fadvise"):  # The calls outgrow the page cache, and churning it slows the fit.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def stretches(folder: Path, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The next stretch of many calls, each at its own point, and which of them go on from the last."""
    rng, rows = np.random.default_rng(seed), np.arange(CALLS_A_BATCH)
    playing = np.empty(
        (CALLS_A_BATCH, STRETCHES_A_CALL, UNROLLED_BLOCKS * SUPPRESSOR_BLOCK.itemsize), np.uint8
    )
    positions, beginning = rows % STRETCHES_A_CALL, rows
    while True:
        for row in beginning:
            read_some_call(folder, rng, playing[row])
        blocks = playing[rows, positions].view(SUPPRESSOR_BLOCK)
        yield blocks, (positions > 0) | (blocks["follows"][:, 0] > 0)
        positions = (positions + 1) % STRETCHES_A_CALL
        beginning = rows[positions == 0]


@kernel
def _look_up(stored: np.ndarray, table: np.ndarray, planes: np.ndarray) -> None:
    for block in range(stored.shape[1]):
        for call in range(len(stored)):
            for row in range(stored.shape[2]):
                for group in range(GROUPS):
                    planes[block % 2, row, block // 2, call, group] = table[stored[call, block, row, group]]


def features_of(blocks: np.ndarray) -> tuple[Tensor, Tensor]:
    """The scalars and the planes, as the network takes them. PyTorch is slow to convert bytes."""
    stored = blocks["planes"].view(np.uint8).reshape(*blocks.shape, -1, GROUPS)
    planes = torch.empty(2, stored.shape[2], blocks.shape[1] // 2, len(blocks), GROUPS, dtype=FAST_FLOAT)
    bits = torch.int16 if FAST_FLOAT is torch.bfloat16 else torch.int32  # numpy has no bfloat16.
    _look_up(stored, _FEATURE_OF_BYTE.view(bits).numpy(), planes.view(bits).numpy())
    return torch.from_numpy(blocks["scalars"][:, ::2].swapaxes(0, 1) * FEATURE_STEP).to(FAST_FLOAT), planes
