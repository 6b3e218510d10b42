"""Reads an engine's meters into `Stats`."""

import math
from typing import TYPE_CHECKING

from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.leak import is_likely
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
LEAK_SHOWN_S = 10.0  # After it was last heard: longer than most turns of the far end.
WORKING_ERLE_DB = 6.0
# A local voice lowers the ERLE too, so a low one counts only with proof that the rest is echo: an arrival
# in what the filters leave, or a peak as clear as this while hardly a moment is cleaned.
POOR_ERLE_DB, CLEAR_SIGNIFICANCE = 6.0, 20.0
PASSED_SHARE, PASSED_SHARE_IF_ARRIVAL = 0.85, 0.25


def _ratio_db(before: float, after: float) -> float:
    return 10 * math.log10((before + TINY_POWER) / (after + TINY_POWER))


def _is_late(engine: "Engine") -> bool:
    finder = engine.inputs.finder
    is_confirmed = finder.confirmations >= CONFIRMATIONS_OF_LATENESS
    return is_confirmed and finder.delay_samples < -1 and not _hears_leak(engine)


def _hears_leak(engine: "Engine") -> bool:
    leak = engine.inputs.leak
    is_doubted = is_likely(leak) and engine.spares_voice
    return is_doubted or (leak.is_certain and engine.inputs.screening.unheard_s < LEAK_SHOWN_S)


def _echo_passes(engine: "Engine") -> bool:
    meters = engine.meters
    is_clear = engine.inputs.finder.correlation.significance > CLEAR_SIGNIFICANCE
    least_share = PASSED_SHARE_IF_ARRIVAL if engine.misses_arrival else PASSED_SHARE
    is_echo = (is_clear or engine.misses_arrival) and meters.passed_share > least_share
    return is_echo and _ratio_db(meters.mic_energy, meters.output_energy) < POOR_ERLE_DB


def _status(engine: "Engine") -> Status:
    meters = engine.meters
    if meters.silent_blocks * BLOCK_S >= SILENCE_S:
        return "silent reference"
    if engine.inputs.screening.is_same_signal:
        return "same signal"
    if _hears_leak(engine):
        return "voice in reference"
    if _is_late(engine):
        return "reference late"
    if meters.last_clipped_block and (meters.blocks - meters.last_clipped_block) * BLOCK_S < CLIPPING_SHOWN_S:
        return "clipping"
    linear_erle_db = _ratio_db(meters.mic_energy, meters.linear_energy)
    is_lost = linear_erle_db < IDLE_ERLE_DB and engine.inputs.finder.fruitless_s > LOST_S
    if engine.found and not is_lost:
        return "echo passing" if _echo_passes(engine) else "cancelling"
    if meters.played_blocks * BLOCK_S < SEARCH_S:
        return "starting"
    # A steady tone gives no delay, and is removed all the same.
    if linear_erle_db > (IDLE_ERLE_DB if meters.is_removing else WORKING_ERLE_DB):
        return "cancelling"
    may_be_echo = not engine.suppress or engine.suppressor.gate.echo_free < 1
    is_suppressing = meters.is_removing and not engine.found and may_be_echo
    return "starting" if is_suppressing else "no echo found"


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
        voice_probability=engine.suppressor.voice.probability if engine.suppress else None,
    )
