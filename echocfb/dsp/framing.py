"""How a stream is cut into blocks, and how the latency budget is spent."""

from dataclasses import dataclass

from echocfb.dsp.transform import BLOCK_MULTIPLE_SAMPLES
from echocfb.limits import MAX_LATENCY_MS

# Blocks last about this long at every rate, so bins are about 62.5 Hz apart and every constant
# that is given per block or per bin means the same everywhere.
BLOCK_S = 0.008


@dataclass(frozen=True)
class Framing:
    sample_rate: int

    @property
    def block_samples(self) -> int:
        """Also the number of bins in a spectrum. Rounding leans down, to leave room for the lookahead."""
        return BLOCK_MULTIPLE_SAMPLES * int(self.sample_rate * BLOCK_S / BLOCK_MULTIPLE_SAMPLES + 0.3)

    @property
    def overlap_samples(self) -> int:
        """The suppressor's cross-fade from one block to the next, and so its latency."""
        return self.block_samples * 5 // 8

    @property
    def lookahead_samples(self) -> int:
        """How long the microphone is held back, so that a reference slightly late is still in time."""
        return self.sample_rate * MAX_LATENCY_MS // 1000 - self.block_samples - self.overlap_samples

    def samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.sample_rate / 1000)

    def blocks(self, duration_ms: float) -> int:
        """The fewest whole blocks that cover a duration."""
        return -(-self.samples(duration_ms) // self.block_samples)
