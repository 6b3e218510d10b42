"""Works out, from the engine's state after each block, what its Kalman pairs did in that block."""

from dataclasses import dataclass

import numpy as np

from echocfb.combination.kalman.filter import AGEING_BLOCKS, STEP_GAIN, KalmanFilter
from echocfb.combination.kalman.pair import (
    CONVINCING_ADVANTAGE,
    LEAST_TRUST,
    STRONG_PARTITIONS,
    KalmanPair,
)
from echocfb.combination.topology import FEEDBACK, HANDOVER, LEAKAGE, LEAKAGE_SHARE, TRANSFER_WEIGHT
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.models.echo_model import EchoModel
from echocfb.engine.view import BlockView
from echocfb.study.theory import KalmanBlock

RUNNING = -1  # The running model's key. An extension's is its slot.


@dataclass(frozen=True)
class Beginning:
    """A pair that the recursion cannot have followed: it is new, or was replaced or moved."""

    coefficients: np.ndarray  # (filter, channel, partition, bin)
    reference: np.ndarray  # (channel, partition, bin), newest first.


@dataclass(frozen=True)
class Update:
    block: KalmanBlock
    reference: np.ndarray  # (channel, bin), the newest spectrum.
    is_subtracted: bool  # Not while an extension is on trial.
    offset_blocks: int  # How much later than the running model's its tail starts.


@dataclass(frozen=True)
class Step:
    """One block of the engine. The signals are pre-emphasised, as the filters got them."""

    pairs: dict[int, Beginning | Update]
    mic: np.ndarray
    error: np.ndarray
    playing: float  # From 0 in a pause to 1.
    muted: bool  # Then there is no echo.
    subtracts: bool  # Not while the estimate might be the local voice.
    delay_blocks: int  # To the start of the running model's tail.


class KalmanReader:
    """Read it after every block."""

    def __init__(self, view: BlockView) -> None:
        self._view = view
        self._changes = 0
        self._before: dict[int, _Snapshot] = {}

    def read(self) -> Step | None:
        """None while no echo is found, since nothing is subtracted then."""
        view, running = self._view, self._view.foreground
        if not view.tracks_echo:
            self._before = {}
            return None
        changes = view.foreground_changes
        follows = changes == self._changes and _continues(self._before.get(RUNNING), running)
        before = self._before if follows else {}
        models = {RUNNING: (running, True)} | view.extensions
        pairs = {key: _read_pair(before.get(key), model, running) for key, (model, _) in models.items()}
        self._changes, self._before = changes, {key: _snapshot(*entry) for key, entry in models.items()}
        pair, block, mic = running.pair, view.block_samples, view.mic
        return Step(
            pairs,
            mic=mic[1:] - pair.emphasis * mic[:-1],
            error=pair.emphasised_mic - pair.mixed,
            playing=pair.prior.playing,
            muted=float(np.mean(mic[1:] ** 2)) <= TINY_POWER,
            subtracts=view.subtracts,
            delay_blocks=int(running.reference.delay_samples / block),
        )

    def coefficients(self) -> np.ndarray:
        """The running model's."""
        return _coefficients(self._view.foreground.pair)


@dataclass(frozen=True)
class _Snapshot:
    """What the next block starts from."""

    updates: int
    newest_spectrum: np.ndarray
    uncertainty: np.ndarray
    is_subtracted: bool


def _snapshot(model: EchoModel, is_subtracted: bool) -> _Snapshot:
    spectrum = model.reference.spectra[:, model.reference.newest].copy()
    uncertainty = np.array([kalman.uncertainty for kalman in _both(model.pair)])
    return _Snapshot(model.pair.blocks, spectrum, uncertainty, is_subtracted)


def _continues(before: _Snapshot | None, model: EchoModel) -> bool:
    """Whatever moves the filters also rebuilds the ring of spectra."""
    ring, newest = model.reference.spectra, model.reference.newest
    return before is not None and np.array_equal(
        ring[:, (newest + 1) % ring.shape[1]], before.newest_spectrum
    )


def _read_pair(before: _Snapshot | None, model: EchoModel, running: EchoModel) -> Beginning | Update:
    ring, newest = model.reference.spectra, model.reference.newest
    if before is None or not _continues(before, model):
        return Beginning(_coefficients(model.pair), _complex(np.roll(ring, -newest, axis=1)))
    offset_blocks = round((model.reference.delay_samples - running.reference.delay_samples) / ring.shape[3])
    return Update(_block(before, model.pair), _complex(ring[:, newest]), before.is_subtracted, offset_blocks)


def _block(before: _Snapshot, pair: KalmanPair) -> KalmanBlock:
    if pair.blocks == before.updates:
        idle = np.zeros_like(before.uncertainty)
        return KalmanBlock(idle, mixing_weight=pair.mean_weight, emphasis=pair.emphasis)
    weights = STEP_GAIN * np.array([kalman.error_weight for kalman in _both(pair)])
    gains, bins = before.uncertainty * weights[:, None, None], pair.filters[0].bins
    if bins[-1] < bins[0]:
        gains *= np.arange(bins[0]) < bins[:, None]
    constrained = tuple((index, p, int(bins[p])) for index, p in enumerate(_constrained_partitions(pair)))
    leaked_blocks = np.float32(AGEING_BLOCKS) * _aged_partitions(pair)[:, None, :, None]
    kept, shares = pair.prior.kept.copy(), _fast_shares(pair)
    return KalmanBlock(gains, kept, pair.mean_weight, constrained, shares, pair.emphasis, leaked_blocks)


def _coefficients(pair: KalmanPair) -> np.ndarray:
    return _complex(np.array([kalman.coefficients for kalman in _both(pair)]))


def _both(pair: KalmanPair) -> tuple[KalmanFilter, KalmanFilter]:
    return pair.filters[0], pair.filters[-1]


def _complex(spectra: np.ndarray) -> np.ndarray:
    return spectra[..., 0, :] + np.complex64(1j) * spectra[..., 1, :]


# The next three restate the pair's update, which keeps no record. A test holds them to it.
def _aged_partitions(pair: KalmanPair) -> np.ndarray:
    turns = np.add.outer([kalman.updates for kalman in _both(pair)], range(len(pair.prior.decay)))
    return turns % AGEING_BLOCKS == 0


def _constrained_partitions(pair: KalmanPair) -> list[int]:
    turn, partitions = pair.blocks // 2, len(pair.prior.decay)
    strong = min(max(pair.prior.peak_partition - 1, 0) + turn % STRONG_PARTITIONS, partitions - 1)
    return [
        strong if (pair.blocks + index) % 2 else turn % partitions for index in (0, len(pair.filters) - 1)
    ]


def _fast_shares(pair: KalmanPair) -> tuple[float, float] | None:
    cycle_ends, weight = pair.blocks % pair.cycle_blocks == 0, pair.mean_weight
    if pair.topology == FEEDBACK and cycle_ends:
        return weight, weight * min(max(pair.advantage / CONVINCING_ADVANTAGE, LEAST_TRUST), 1.0)
    if weight >= TRANSFER_WEIGHT and pair.topology == LEAKAGE:
        return 1.0, LEAKAGE_SHARE
    if weight >= TRANSFER_WEIGHT and pair.topology == HANDOVER and cycle_ends:
        return 1.0, 1.0
    return None
