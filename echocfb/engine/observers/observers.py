"""The observers that both engines have."""

from echocfb.alignment.delay_estimator import NEAR_BLOCKS, DelayEstimator, follow_delay
from echocfb.compiled import State, routine
from echocfb.dsp.framing import Framing
from echocfb.engine.observers.crosstalk import CrosstalkDetector
from echocfb.engine.observers.first_arrival import FirstArrival
from echocfb.engine.observers.judge import SAME_TIME_S
from echocfb.engine.observers.meters import Meters
from echocfb.engine.observers.playback_record import PlaybackRecord, note_playback
from echocfb.engine.observers.reference_content import ReferenceContent
from echocfb.engine.observers.same_signal import EXACT_SHARE, GainFit, SameSignalTest
from echocfb.engine.signals import Signals


class Observers(State):
    delay: DelayEstimator
    playback: PlaybackRecord
    same_signal: SameSignalTest
    gain_fit: GainFit
    crosstalk: CrosstalkDetector
    first_arrival: FirstArrival
    content: ReferenceContent
    meters: Meters

    def __init__(self, framing: Framing, signals: Signals) -> None:
        channels = len(signals.reference_block)
        mic_first_samples = signals.lookahead_samples + SAME_TIME_S * framing.sample_rate
        self.delay = DelayEstimator(framing, channels, mic_first_samples)
        self.playback = PlaybackRecord(framing.block_samples)
        self.same_signal = SameSignalTest(left_share=EXACT_SHARE)
        self.gain_fit = GainFit(channels)
        self.crosstalk = CrosstalkDetector(framing, signals.mic, channels, signals.window.transform)
        self.crosstalk.lookahead_samples = signals.lookahead_samples
        self.first_arrival = FirstArrival(framing)
        self.content = ReferenceContent(framing)
        self.meters = Meters()


@routine
def look_for_echo(observers: Observers, signals: Signals) -> bool:
    """True if a search was made in this block, and found a clear peak."""
    note_playback(observers.playback, signals.mic_spectrum, signals.analysis.spectra)
    return follow_delay(observers.delay, signals.mic_spectrum, signals.analysis.spectra)


@routine
def may_loop(observers: Observers) -> bool:
    """Whether the suspected crosstalk is late enough to be the output, coming back."""
    return observers.crosstalk.lag_samples > NEAR_BLOCKS * observers.delay.correlation.block_samples
