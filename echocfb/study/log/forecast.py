"""The EMSE to expect of the Kalman filters in a recording, if its room were fixed and linear.

The recursion needs the room's path from its first block, and the path is fitted to what comes later.
So the opening waits in a temporary file. Once the path is known, each block is worked out as it comes.
"""

import pickle
from collections import defaultdict, deque
from dataclasses import dataclass, replace
from tempfile import SpooledTemporaryFile

import numpy as np

from echocfb.dsp.framing import BLOCK_S
from echocfb.study.log.expected_pairs import ExpectedPairs
from echocfb.study.log.fixed_room import FixedRoom
from echocfb.study.log.kalman_reader import RUNNING, Beginning, KalmanReader, Step, Update
from echocfb.study.theory import KalmanEmse
from echocfb.study.theory.block_spectra import de_emphasised_power, spectrum_of

FITTED_PLAYBACK_BLOCKS = round(20 / BLOCK_S)
MOST_WAITING_BLOCKS = round(40 / BLOCK_S)  # With less playback than that, the fit is continued later.
SPOOL_MEMORY_BYTES = 32 << 20
GUESS_EVERY_BLOCKS = 16
COVERED_SHARE = 0.9  # Of a row. The block in which the recursion begins again is lost.

# Besides the EMSE: the fixed path's echo, its part beyond the tail, and the true echo's distance from it.
POWERS = (*KalmanEmse._fields, "path_echo", "beyond_tail", "misfit")


@dataclass(frozen=True)
class _Entry:
    position: int  # Of the block's first sample.
    step: Step
    emphasis: float
    noise: np.ndarray | None  # Pre-emphasised. None where the true echo is not known.
    is_led: bool = True


class Forecast:
    """Call `follow` after every block, and `rows` at the end."""

    def __init__(self, row_samples: int) -> None:
        self.beginnings: list[int] = []  # Positions at which the recursion started from the real filters.
        self._row_samples = row_samples
        self._sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(1 + len(POWERS)))
        self._leading: deque[_Entry] = deque()  # The room's reference runs ahead of these.
        self._spool: SpooledTemporaryFile[bytes] | None = None

    def follow(self, reader: KalmanReader, position: int, local: np.ndarray) -> None:
        """`local` is all that is not echo, from one sample before the block, or NaN."""
        step = reader.read()
        running = step.pairs[RUNNING] if step else None
        if step and isinstance(running, Update):
            emphasis = running.block.emphasis
            noise = (local[1:] - emphasis * local[:-1]).astype(np.float32)
            self._leading.append(
                _Entry(position, step, emphasis, noise if np.isfinite(noise).all() else None)
            )
            if self._spool and len(self._waiting) % GUESS_EVERY_BLOCKS == 0:
                self._guess = reader.coefficients()[-1]
            self._lead_with(running.reference)
            return
        self._finish()
        if step and isinstance(running, Beginning):
            self.beginnings.append(position)
            self._pairs, self._room = ExpectedPairs(), FixedRoom(running.reference, step.delay_blocks)
            self._pairs.begin(step)
            self._guess, self._silence = running.coefficients[-1], np.zeros_like(running.reference[:, 0])
            self._led_blocks, self._played_blocks, self._reach_blocks = 0, 0.0, 0

    def rows(self, count: int) -> dict[str, np.ndarray]:
        """Mean powers. NaN in rows that the recursion does not cover."""
        self._finish()
        sums = np.array([self._sums[row] for row in range(count)]).reshape(count, 1 + len(POWERS))
        samples = np.where(sums[:, 0] >= COVERED_SHARE * self._row_samples, sums[:, 0], np.nan)
        return {name: sums[:, column] / samples for column, name in enumerate(POWERS, 1)}

    def tails_samples(self, share: float) -> tuple[int, int]:
        """The tail at the end, and the one that would leave only this share of the echo beyond it."""
        room, tails, block = self._ending
        reach_blocks = 0
        for tail in sorted(tails, key=lambda tail: tail.start):
            reach_blocks = max(reach_blocks, tail.stop) if tail.start <= reach_blocks else reach_blocks
        return block * reach_blocks, block * room.blocks_to_leave(share, tails)

    def _lead_with(self, spectrum: np.ndarray) -> None:
        if self._led_blocks < self._room.lead_blocks:
            self._led_blocks += 1
            self._room.play(spectrum)
        elif self._played_blocks >= FITTED_PLAYBACK_BLOCKS:
            self._advance(self._leading.popleft(), spectrum)
        else:
            self._keep(self._leading.popleft(), spectrum)

    def _keep(self, entry: _Entry, spectrum: np.ndarray) -> None:
        if self._spool is None:
            self._spool = SpooledTemporaryFile(SPOOL_MEMORY_BYTES)  # noqa: SIM115 (`_catch_up` closes it)
            self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        step = entry.step
        pickle.dump(entry, self._spool, pickle.HIGHEST_PROTOCOL)
        heard = step.mic if entry.noise is None else step.mic - entry.noise
        self._waiting.append((spectrum, np.full_like(heard, np.nan) if step.muted else heard))
        self._reach_blocks = max(self._reach_blocks, *(tail.stop for tail in _tails(step)))
        self._played_blocks += 0 if step.muted else step.playing
        if self._played_blocks >= FITTED_PLAYBACK_BLOCKS or len(self._waiting) >= MOST_WAITING_BLOCKS:
            self._catch_up()

    def _finish(self) -> None:
        # The reference that would run ahead of the last blocks never comes.
        self._leading = deque(replace(entry, is_led=False) for entry in self._leading)
        while self._leading:
            self._lead_with(self._silence)
        self._catch_up()

    def _catch_up(self) -> None:
        if self._spool is None:
            return
        with self._spool as spool:
            self._spool = None
            spectra, heard = map(np.array, zip(*self._waiting, strict=True))
            self._room.fit(spectra, heard, self._guess, self._reach_blocks)
            spool.seek(0)
            for spectrum in spectra:
                self._advance(pickle.load(spool), spectrum)

    def _advance(self, entry: _Entry, spectrum: np.ndarray) -> None:
        step, noise, tails, block = entry.step, entry.noise, _tails(entry.step), len(entry.step.mic)
        self._ending = self._room, tails, block
        if self._room.has_early_echo and not entry.is_led:
            return
        self._room.play(spectrum)
        echo, beyond_tail = self._room.echo(tails)
        if noise is None:  # Either is the noise plus some echo, so the smaller is nearer.
            noise = min(step.mic - echo, step.error, key=lambda rest: float(rest @ rest))
        spectra = spectrum_of(np.array([noise, echo, beyond_tail, step.mic - noise - echo]), 1)
        powers = spectra.real**2 + spectra.imag**2
        emse = self._pairs.advance(step, echo, powers[0])
        others = 2 * powers[1:] @ de_emphasised_power(entry.emphasis, block)
        if not step.subtracts:
            emse = emse._replace(combined=others[0])
        values = np.array([1.0, *(np.zeros(len(POWERS)) if step.muted else (*emse, *others))])
        row, offset = divmod(entry.position, self._row_samples)
        within = min(block, self._row_samples - offset)
        self._sums[row] += within * values
        self._sums[row + 1] += (block - within) * values


def _tails(step: Step) -> list[range]:
    """The partitions that are modelled, counted from the running model's first."""
    return [
        range(pair.offset_blocks, pair.offset_blocks + pair.block.gains.shape[2])
        for pair in step.pairs.values()
        if isinstance(pair, Update) and pair.is_subtracted
    ]
