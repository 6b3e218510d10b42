"""The microphone and the reference: the block being filled, their histories and their spectra."""

from echocfb.alignment.correlation import MAX_LATE_MS, SPECTRUM_BINS
from echocfb.compiled import Floats1, Floats2, Floats3, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, append, recent
from echocfb.dsp.windows import SHORT_FRAME_BLOCKS, Window, analyse
from echocfb.engine.buffers import Buffers, read_in
from echocfb.engine.observers.predictor import RESTART_BLOCKS
from echocfb.engine.reference_analysis import ReferenceAnalysis, SharedAnalyses
from echocfb.suppression.reference_bands import ReferenceBands

LONGEST_READ_BLOCKS = 12  # From a history: by a trial of a delay, and by a predictor's start.


class Signals(State):
    mic_block: Floats2  # (1, sample)
    reference_block: Floats2  # (channel, sample)
    filled: int
    mic: History  # Less the echo that extensions remove.
    reference: History  # Behind the gate.
    lookahead_samples: int
    window: Window
    mic_spectrum: Floats3
    analysis: ReferenceAnalysis

    def __init__(
        self,
        framing: Framing,
        channels: int,
        *,
        lookahead_samples: int,
        mic_blocks: int,
        reference_blocks: int,
        longest_read_blocks: int = 0,
        bands: ReferenceBands | None,
        shared: SharedAnalyses,
    ) -> None:
        block = framing.block_samples
        self.mic_block, self.reference_block = zeros(1, block), zeros(channels, block)
        mic_blocks = max(mic_blocks, framing.blocks(MAX_LATE_MS) + RESTART_BLOCKS + 5)
        self.mic = History(1, mic_blocks, LONGEST_READ_BLOCKS, block)
        self.reference = History(
            channels, reference_blocks, max(longest_read_blocks, LONGEST_READ_BLOCKS), block
        )
        self.lookahead_samples = lookahead_samples
        self.window, self.mic_spectrum = Window(framing, SHORT_FRAME_BLOCKS), zeros(1, 2, SPECTRUM_BINS)
        self.analysis = ReferenceAnalysis(shared, self.window, bands)


@routine
def take(signals: Signals, buffers: Buffers, mic_channel: int, start: int, stop: int) -> None:
    """Add those frames of the buffers to the block being filled."""
    first, last = signals.filled, signals.filled + stop - start
    read_in(buffers.mic[mic_channel, start:], buffers.mic_is_int16, signals.mic_block[0, first:last])
    for channel in range(len(buffers.reference)):
        samples = buffers.reference[channel, start:]
        read_in(samples, buffers.reference_is_int16, signals.reference_block[channel, first:last])
    signals.filled = last


@routine
def close_block(signals: Signals) -> None:
    append(signals.mic, signals.mic_block)
    append(signals.reference, signals.reference_block)
    signals.filled = 0


@routine
def held_mic(signals: Signals, length: int, age_blocks: int) -> Floats1:
    """The microphone as the filters get it, behind the lookahead."""
    return recent(signals.mic, 0, length, signals.lookahead_samples + age_blocks * signals.mic_block.shape[1])


@routine
def analyse_mic(signals: Signals) -> None:
    analyse(signals.window, held_mic(signals, len(signals.window.taper), 0), signals.mic_spectrum[0])
