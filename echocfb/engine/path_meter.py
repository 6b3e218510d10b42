"""The path meter, for files: it gathers the judge's evidence on a stretch that it can hear as a whole."""

import numpy as np

from echocfb.compiled import Floats3, State, precompiled
from echocfb.dsp.framing import Framing
from echocfb.dsp.high_pass import high_pass
from echocfb.dsp.history import History, append
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.transform import Transform
from echocfb.engine.observers.crosstalk import (
    CrosstalkDetector,
    begin_weighing,
    gather_evidence,
    run_predictors,
)
from echocfb.engine.observers.judge import Evidence
from echocfb.engine.observers.predictor import RESTART_BLOCKS
from echocfb.engine.signals import LONGEST_READ_BLOCKS


class PathMeter(State):
    detector: CrosstalkDetector
    mic_history: History
    mic: Floats3  # (block, 1, sample)
    reference: Floats3
    lag_samples: int
    mic_high_pass: Recursion
    reference_high_pass: Recursion


@precompiled
def run_path_meter(meter: PathMeter) -> None:
    detector = meter.detector
    for block in range(len(meter.mic)):
        mic, reference = meter.mic[block][0], meter.reference[block][0]
        run_recursion(meter.mic_high_pass, mic, mic)
        run_recursion(meter.reference_high_pass, reference, reference)
        append(meter.mic_history, meter.mic[block])
        append(detector.reference, meter.reference[block])
        if block == RESTART_BLOCKS:
            begin_weighing(detector, 0, meter.lag_samples)
        elif block > RESTART_BLOCKS:
            run_predictors(detector, True)
            gather_evidence(detector, True)


def measure_path(mic: np.ndarray, reference: np.ndarray, sample_rate: int, lag_samples: int) -> Evidence:
    """How well each of two mono signals predicts the other. The reference has the sound this much later."""
    framing = Framing(sample_rate)
    block = framing.block_samples
    history = History(1, RESTART_BLOCKS + 5 + lag_samples // block, LONGEST_READ_BLOCKS, block)
    detector = CrosstalkDetector(framing, history, 1, Transform(block))
    mic, reference = (side[: len(side) // block * block].reshape(-1, 1, block) for side in (mic, reference))
    # The predictors take their levels from where they begin, so that has to be sound.
    energies = [np.sum(side**2, axis=(1, 2)) + 1e-20 for side in (mic, reference)]
    loudness = np.minimum(np.minimum(*(side / side.mean() for side in energies)), 1)
    first = np.convolve(loudness, np.ones(RESTART_BLOCKS), "valid").argmax()
    mic, reference = (np.roll(side, -first, axis=0) for side in (mic, reference))
    meter = PathMeter(
        detector=detector,
        mic_history=history,
        mic=mic,
        reference=reference,
        lag_samples=lag_samples,
        mic_high_pass=high_pass(sample_rate),
        reference_high_pass=high_pass(sample_rate),
    )
    run_path_meter.bind(meter, releases_gil=True)()
    return detector.evidence
