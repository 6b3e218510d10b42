"""The room that the prediction assumes: one linear path, fitted to the recording."""

import numpy as np

from echocfb.dsp.framing import BLOCK_S
from echocfb.study.log.path_fit import fit_path, partition_energies
from echocfb.study.theory.block_spectra import block_of, spectrum_of

BEYOND_TAIL_BLOCKS = round(0.75 / BLOCK_S)  # How much further than the filters the path reaches.
FITTED_BLOCKS_PER_PARTITION = 4  # The fewest that a partition beyond the tail is fitted from.
EARLY_SHARE = 1e-4  # Of the echo. Less than this before the tail is not another loudspeaker.


class FixedRoom:
    """Spectra are (channel, partition, bin), newest first.

    The path is that of the running model's reference, which follows the drift. It starts `lead_blocks`
    before that model's tail, since another loudspeaker may be heard earlier. So `play` runs that far ahead.
    """

    def __init__(self, played: np.ndarray, lead_blocks: int) -> None:
        self.lead_blocks = lead_blocks
        self.has_early_echo = False
        self._played = played
        self._path = played[:, :0]
        self._energies = np.zeros(0)

    def play(self, spectrum: np.ndarray) -> None:
        kept = self._played[:, : self._path.shape[1] - 1] if self._path.size else self._played
        self._played = np.concatenate([spectrum[:, None], kept], axis=1)

    def fit(self, to_play: np.ndarray, heard: np.ndarray, filters: np.ndarray, reach_blocks: int) -> None:
        """From the blocks that come next, oldest first. The search starts at the filters, or the last fit."""
        guess = self._path if self._path.size else np.pad(filters, ((0, 0), (self.lead_blocks, 0), (0, 0)))
        beyond_blocks = min(BEYOND_TAIL_BLOCKS, len(heard) // FITTED_BLOCKS_PER_PARTITION)
        guess = _lengthened(guess, self.lead_blocks + reach_blocks + beyond_blocks)
        played = np.concatenate([self._played[:, ::-1], to_play.swapaxes(0, 1)], axis=1)
        reference = block_of(played, 1).astype(np.float32)
        path = fit_path(reference, heard, block_of(guess, 0).astype(np.float32))
        self._path = spectrum_of(path, 0).astype(np.complex64)
        self._played = _lengthened(self._played, self._path.shape[1])
        early, self._energies = np.split(partition_energies(path, reference), [self.lead_blocks])
        self.has_early_echo = early.sum() > EARLY_SHARE * self._energies.sum()

    def echo(self, tails: list[range]) -> np.ndarray:
        """Two blocks: the echo of what was played, and the late part of it that is in none of the tails."""
        arrivals = (self._path * self._played).sum(axis=0)
        late = arrivals[self.lead_blocks :][self._outside(tails)]
        return block_of(np.array([arrivals.sum(axis=0), late.sum(axis=0)]), 1)

    def blocks_to_leave(self, share: float, tails: list[range]) -> int:
        """The one tail that would leave only this share of the echo that these leave."""
        later = np.cumsum((self._energies * self._outside(tails))[::-1])
        return int(np.sum(later > share * later[-1]))

    def _outside(self, tails: list[range]) -> np.ndarray:
        outside = np.ones(len(self._energies), bool)
        for tail in tails:
            outside[max(tail.start, 0) : max(tail.stop, 0)] = False
        return outside


def _lengthened(spectra: np.ndarray, partitions: int) -> np.ndarray:
    return np.pad(spectra, ((0, 0), (0, max(partitions - spectra.shape[1], 0)), (0, 0)))
