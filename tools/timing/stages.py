"""The cost of each stage of the default engine, run on its own in a compiled loop."""

import copy
import time
from typing import Any

from echocfb import EchoCanceller
from echocfb.alignment.aligned_reference import advance
from echocfb.combination.kalman.pair import adapt, estimate_echo
from echocfb.compiled import kernel
from echocfb.dsp.framing import BLOCK_S
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.models.echo_models import foreground
from echocfb.engine.observers.observers import look_for_echo
from echocfb.engine.reference_analysis import analyse_reference
from echocfb.engine.signals import analyse_mic, close_block
from echocfb.study.evaluation.scenes import make_scene
from echocfb.suppression.suppressor import suppress
from tools.common.tables import print_table
from tools.timing.clock import FRAME_S, RATES, Effort, one_core

STAGES = (
    "Analysing the reference, and finding the delay",
    "Reading the delayed reference",
    "Both filters' estimates, and the supervisor",
    "Both filters' updates, and the feedback",
    "Suppressor",
)
BLOCKS_A_RUN = 48  # Two cycles of feedback.
RUNS_A_ROUND = 20


@kernel
def _repeat_stage(engine: BlockEngine, stage: int) -> None:
    signals, model = engine.signals, foreground(engine.models)
    reference, linear = model.reference, engine.subtraction.errors[len(engine.output) :]
    for _ in range(BLOCKS_A_RUN):
        if stage == 0:
            close_block(signals)
            analyse_reference(signals.analysis, signals.reference, signals.reference, False)
            analyse_mic(signals)
            look_for_echo(engine.observers, signals)
        elif stage == 1:
            advance(reference, reference.delay_samples, 0)
        elif stage == 2:
            estimate_echo(model.pair, reference.spectra, reference.newest)
        elif stage == 3:
            adapt(model.pair, reference.spectra, reference.newest)
        else:
            suppress(engine.suppressor, signals.mic_block[0], linear, engine.output)


def _best_us(settled: Any, stage: int, runs: int) -> float:
    times_s = []
    _repeat_stage(copy.deepcopy(settled), stage)  # Compiles it.
    for _ in range(runs):
        engine = copy.deepcopy(settled)
        started = time.perf_counter()
        _repeat_stage(engine, stage)
        times_s.append(time.perf_counter() - started)
    return 1e6 * min(times_s) / BLOCKS_A_RUN * FRAME_S / BLOCK_S


def stages(effort: Effort) -> None:
    columns = []
    for rate in RATES:
        scene, canceller = make_scene(sample_rate=rate, seconds=5), EchoCanceller(rate)
        canceller.process(scene.mic, scene.reference)
        with one_core():
            runs = RUNS_A_ROUND * effort.rounds
            columns.append(
                [f"{_best_us(canceller._engines[0], stage, runs):.1f}" for stage in range(len(STAGES))]
            )
    heading = ["Stage", *(f"{rate // 1000} kHz" for rate in RATES)]
    print_table("Cost of each stage (µs for 10 ms)", heading, zip(STAGES, *columns, strict=True))
