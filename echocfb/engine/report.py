"""Reads an engine's meters into `Stats`."""

import math
from typing import TYPE_CHECKING

from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import TINY_POWER
from echocfb.stats import Stats, Status

if TYPE_CHECKING:
    from echocfb.engine.block_engine import BlockEngine
    from echocfb.engine.sample_engine import SampleEngine

    Engine = BlockEngine | SampleEngine

CLIPPING_SHOWN_S = 1.0
SILENCE_S = 3.0  # Longer than a pause between sentences.
SEARCH_S = 3.0  # Of playback: enough to find an echo at the longest delay.
# An echo is gone, as when headphones are plugged in, after this much playback with no peak and no ERLE.
LOST_S, IDLE_ERLE_DB = 5.0, 1.0
CONFIRMATIONS_OF_LATENESS = 6


def _ratio_db(before: float, after: float) -> float:
    return 10 * math.log10((before + TINY_POWER) / (after + TINY_POWER))


def _is_late(engine: "Engine") -> bool:
    finder = engine.inputs.finder
    return finder.confirmations >= CONFIRMATIONS_OF_LATENESS and finder.delay_samples < -1


def _status(engine: "Engine") -> Status:
    meters = engine.meters
    if meters.silent_blocks * BLOCK_S >= SILENCE_S:
        return "silent reference"
    if _is_late(engine):
        return "reference late"
    if meters.last_clipped_block and (meters.blocks - meters.last_clipped_block) * BLOCK_S < CLIPPING_SHOWN_S:
        return "clipping"
    idle = _ratio_db(meters.mic_energy, meters.linear_energy) < IDLE_ERLE_DB
    if engine.found and not (idle and engine.inputs.finder.fruitless_s > LOST_S):
        return "cancelling"
    return "no echo found" if meters.played_blocks * BLOCK_S >= SEARCH_S else "starting"


def read_stats(engine: "Engine", sample_rate: int) -> Stats:
    meters, inputs, delay_ms = engine.meters, engine.inputs, None
    if _is_late(engine) or engine.found:
        delay_samples = inputs.finder.delay_samples if _is_late(engine) else engine.delay_samples
        delay_ms = 1000 * (delay_samples - inputs.lookahead_samples) / sample_rate
    return Stats(
        erle_db=_ratio_db(meters.mic_energy, meters.output_energy),
        linear_erle_db=_ratio_db(meters.mic_energy, meters.linear_energy),
        delay_ms=delay_ms,
        drift_ppm=1e6 * engine.drift_rate,
        mixing_weight=engine.mixing_weight,
        status=_status(engine),
    )
