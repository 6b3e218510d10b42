"""The linear output while a person talks, and the suppressed one while they are silent.

What the filters leave of bleed lies far under a voice, so there the suppressor could only do harm.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from echocfb.canceller import EchoCanceller, view_of
from echocfb.engine.view import BlockView

# The filters start this late, or the engine would meet one's own voice as crosstalk and gate the reference.
DELAY_S = 0.04


class Engines:
    def __init__(
        self, sample_rate: int, mic_channels: int, reference_channels: int, options: Mapping[str, Any]
    ) -> None:
        options = {
            **options,
            "mic_channels": mic_channels,
            "reference_channels": reference_channels,
            "delay_ms": 1000 * DELAY_S + _lead_ms(sample_rate, options),
        }
        self._full = EchoCanceller(sample_rate, **options)
        self.latency_samples = self._full.latency_samples
        self._linear: EchoCanceller | None = None
        # Noise has to go from under the voice too.
        if options.get("suppress", True) and not options.get("denoise"):
            self._linear = EchoCanceller(sample_rate, **{**options, "suppress": False})
            self._early = np.zeros(
                (self.latency_samples - self._linear.latency_samples, mic_channels), np.float32
            )

    def process(self, mic: np.ndarray, reference: np.ndarray, talking: np.ndarray) -> np.ndarray:
        """`talking` goes from 0 to 1, and is in step with the output."""
        clean = self._full.process(mic, reference)
        if self._linear:
            linear = np.concatenate([self._early, self._linear.process(mic, reference)])
            self._early = linear[len(mic) :]
            clean += talking[:, None] * (linear[: len(mic)] - clean)
        return clean


def _lead_ms(sample_rate: int, options: Mapping[str, Any]) -> float:
    """By how much the filters start before a delay that is given."""
    view = view_of(EchoCanceller(sample_rate, delay_ms=1000 * DELAY_S, **options))
    if not isinstance(view, BlockView):
        return 0.0
    return 1000 * (DELAY_S - (view.foreground.next_delay_samples - view.lookahead_samples) / sample_rate)
