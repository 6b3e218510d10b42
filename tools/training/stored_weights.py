"""A network's weights as the package stores them."""

from pathlib import Path
from typing import Any

import numpy as np
import torch


def save(network: torch.nn.Module, path: Path) -> None:
    arrays: dict[str, Any] = {name: array.half().numpy() for name, array in network.state_dict().items()}
    np.savez(path, **arrays)


def load(network: torch.nn.Module, path: Path) -> None:
    with np.load(path) as stored:
        network.load_state_dict({name: torch.from_numpy(stored[name]) for name in stored.files})
