"""Tells whether the loudspeaker plays the crosstalk, as it does when the far end returns the local voice.

Then the crosstalk has an echo like any other sound, and must stay in the reference for that to be removed.
"""

from echocfb.alignment.aligned_reference import AlignedReference, advance
from echocfb.alignment.correlation import FORGETTING
from echocfb.alignment.delay_estimator import NEAR_BLOCKS, SIGNIFICANT
from echocfb.combination.kalman.filter import KalmanFilter, blend, predict
from echocfb.combination.kalman.pair import slow_filter
from echocfb.compiled import Floats2, State, routine
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.history import History, append
from echocfb.dsp.reserve import reserved
from echocfb.dsp.vectors import TINY_POWER, dot
from echocfb.engine.models.echo_model import EchoModel, peak_delay
from echocfb.engine.observers.observers import Observers, may_loop
from echocfb.engine.observers.playback_record import is_loud

LISTENING_S = 0.6  # Of the crosstalk, for each verdict.
AUDIBLE_SHARE = 0.003  # Of the microphone's power. Chance would decide about a fainter echo.
HEARD_SHARE = 0.6  # Of the predicted echo, that the microphone holds.
VERDICTS_TO_CHANGE = 2


class PlayedCrosstalk(State):
    block: Floats2
    reference: AlignedReference  # Of the crosstalk alone.
    probe: KalmanFilter  # A copy of the slow filter.
    listened_s: float
    mic_energy: float
    echo_energy: float
    cross_energy: float
    fading_significance: float  # What the echo's peak would be down to, if only the far voice fed it.
    is_played: bool
    dissents: int  # Verdicts in a row against the present one.

    def __init__(self, model: EchoModel) -> None:
        like = model.reference
        channels, partitions, _, block = like.spectra.shape
        history = History(channels, like.history.capacity_samples // block, 2, block, reserved)
        self.probe = KalmanFilter(0.0, channels, model.pair.filters[0].bins, reserved)
        self.block = reserved(channels, block)
        self.reference = AlignedReference(history, partitions, like.interpolator, like.transform, reserved)


@routine
def _note_crosstalk(state: PlayedCrosstalk, observers: Observers) -> None:
    for channel in range(len(state.block)):
        estimate = observers.crosstalk.backward.channels[channel].estimate
        for n in range(0, len(estimate), LANES):
            store(state.block, (channel, n), load(estimate, n) * (1.0 * observers.content.is_only_crosstalk))
    append(state.reference.history, state.block)


@routine
def listen_for_crosstalk(
    state: PlayedCrosstalk, model: EchoModel, observers: Observers, found: bool, was_played: bool
) -> bool:
    """Whether it is played. Call once the model is done with the block, and say if that has found an echo."""
    state.is_played = was_played
    if found:
        _probe(state, model, observers)
    if _feeds_peak(state, observers):
        state.is_played, state.dissents = True, 0
    return state.is_played and (found or observers.delay.delay_samples >= 0)


@routine
def _feeds_peak(state: PlayedCrosstalk, observers: Observers) -> bool:
    """The quick sign, which needs no filter: a loop would howl before the probe has its verdict."""
    estimator, reference = observers.delay, observers.delay.correlation.reference
    is_echo = estimator.confirmations > 0 and estimator.delay_samples >= 0
    significance = estimator.correlation.significance * is_echo
    state.fading_significance *= 1 - FORGETTING * reference.activity[reference.newest]
    if is_loud(observers.playback) and not observers.content.is_only_crosstalk:
        state.fading_significance = max(state.fading_significance, significance)
    is_behind = estimator.early.confirmations > 0 and estimator.early.delay_samples < -1
    is_fed = significance > state.fading_significance + SIGNIFICANT
    return (
        is_fed
        and observers.content.is_only_crosstalk
        and (is_behind or may_loop(observers) or state.is_played)
    )


@routine
def _probe(state: PlayedCrosstalk, model: EchoModel, observers: Observers) -> None:
    pair, reference, detector = model.pair, state.reference, observers.crosstalk
    crosstalk_samples = detector.lookahead_samples - detector.lag_samples
    _note_crosstalk(state, observers)
    advance(reference, model.reference.delay_samples, 0)
    # Filters that reach the crosstalk itself would learn to remove the voice.
    can_loop = model.reference.delay_samples > crosstalk_samples + observers.delay.same_peak_samples
    can_loop &= peak_delay(model) - crosstalk_samples >= NEAR_BLOCKS * len(pair.echo)
    state.is_played &= can_loop
    if not (can_loop and observers.content.is_only_crosstalk and detector.is_spoken):
        return
    probe, mic = state.probe, pair.emphasised_mic
    blend(probe, slow_filter(pair), 1.0, 0.0)
    predict(probe, pair.transform, reference.spectra, reference.newest)
    state.listened_s += BLOCK_S
    state.mic_energy += dot(mic, mic) + TINY_POWER
    state.echo_energy += dot(probe.output, probe.output) + TINY_POWER
    state.cross_energy += dot(probe.output, mic)
    if state.listened_s > LISTENING_S:
        is_audible = state.echo_energy > AUDIBLE_SHARE * state.mic_energy
        is_played = is_audible and state.cross_energy > HEARD_SHARE * state.echo_energy
        state.dissents = state.dissents + 1 if is_played != state.is_played else 0
        if state.dissents >= VERDICTS_TO_CHANGE:
            state.is_played, state.dissents = is_played, 0
        state.listened_s = state.mic_energy = state.echo_energy = state.cross_energy = 0.0
