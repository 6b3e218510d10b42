"""One more echo model beside the running one: for another loudspeaker, or for the next stretch of a hall.

It learns from what the others leave. It is on trial, and is not subtracted, until it has shown that it helps.
"""

from echocfb.alignment.drift import INITIAL_RATE_VARIANCE, inflate_timing_variance
from echocfb.combination.kalman.filter import clear
from echocfb.combination.kalman.pair import slow_filter
from echocfb.combination.kalman.prior import copy_levels, inflate_covariance, scale_gain
from echocfb.compiled import Floats1, State, routine
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.recursion import Recursion, run_recursion
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import TINY_POWER, dot
from echocfb.engine.models.echo_model import EchoModel, go_back, learn_block, predict_block, recent_erle

IDLE, ON_TRIAL, IN_USE = range(3)
SMOOTHING = BLOCK_S / 0.5


class Extension(State):
    model: EchoModel
    stage: int
    tail_number: int  # 0 for an arrival of its own; n for the nth tail after the running model's.
    played_s: float
    de_emphasis: Recursion
    forecast: Floats1  # The estimate at the last block's mixing weight, for the other models to learn by.
    target: Floats1  # Starts one sample early.
    target_energy: float
    error_energy: float
    echo_energy: float
    mic_energy: float
    excess_energy: float  # What subtracting this model alone would add to the microphone.

    def __init__(self, model: EchoModel) -> None:
        block = len(model.pair.echo)
        self.model = model
        self.de_emphasis = Recursion([1.0], [1.0, -model.pair.emphasis])
        rows = reserved(2, block + LANES)
        self.forecast, self.target = rows[0, :block], rows[1, : block + 1]


@routine
def begin_trial(extension: Extension, running: EchoModel, delay_samples: float, tail_number: int) -> None:
    """Call once the model's prior has its shape."""
    model, pair = extension.model, extension.model.pair
    copy_levels(running.pair.prior, pair.prior)
    scale_gain(pair.prior, 1 / max(recent_erle(running), 1.0))
    for index in range(len(pair.filters)):
        clear(pair.filters[index])
        inflate_covariance(pair.filters[index], pair.prior, 1.0, 0)
    model.drift.rate, model.drift.rate_variance = running.drift.rate, INITIAL_RATE_VARIANCE
    inflate_timing_variance(model.drift)
    go_back(model, delay_samples, -1)
    extension.stage, extension.tail_number, extension.played_s = ON_TRIAL, tail_number, 0.0
    extension.target_energy = extension.error_energy = extension.echo_energy = TINY_POWER
    extension.mic_energy, extension.excess_energy = TINY_POWER, 0.0


@routine
def forecast(extension: Extension) -> None:
    pair = extension.model.pair
    predict_block(extension.model, 0)
    fast, slow = pair.filters[0].output, slow_filter(pair).output
    for n in range(0, len(fast), LANES):
        store(extension.forecast, n, load(slow, n) + (load(fast, n) - load(slow, n)) * pair.mean_weight)
    run_recursion(extension.de_emphasis, extension.forecast, extension.forecast)


@routine
def learn(extension: Extension, mic: Floats1, heard: Floats1, running_echo: Floats1) -> None:
    """`heard` is the microphone's block less the forecasts of the extensions in use."""
    model, target, own_share = extension.model, extension.target, 1.0 * (extension.stage == IN_USE)
    target[0] = target[len(heard)]
    for n in range(0, len(heard), LANES):
        store(target, n + 1, load(heard, n) - load(running_echo, n) + load(extension.forecast, n) * own_share)
    error_energy = learn_block(model, target)
    playing, echo = model.pair.prior.playing, model.pair.echo
    smoothing = SMOOTHING * playing
    extension.played_s += BLOCK_S * playing
    extension.target_energy += smoothing * (
        dot(target[1:], target[1:]) + TINY_POWER - extension.target_energy
    )
    extension.error_energy += smoothing * (error_energy + TINY_POWER - extension.error_energy)
    extension.echo_energy += smoothing * (dot(echo, echo) + TINY_POWER - extension.echo_energy)
    extension.mic_energy += smoothing * (dot(mic, mic) + TINY_POWER - extension.mic_energy)
    excess_energy = dot(echo, echo) - 2 * dot(echo, mic) + TINY_POWER
    extension.excess_energy += smoothing * (excess_energy - extension.excess_energy)
