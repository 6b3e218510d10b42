"""The front of the engine: the two signals' histories and spectra, and the delay between them."""

from echocfb.alignment.correlation import MAX_LATE_MS, SPECTRUM_BINS
from echocfb.alignment.delay_finder import DelayFinder, follow_delay
from echocfb.compiled import Floats2, Floats3, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, append, overwrite, recent
from echocfb.dsp.windows import SHORT_FRAME_BLOCKS, Window, analyse
from echocfb.engine.buffers import Buffers, read_in
from echocfb.engine.leak import Leak, follow_leak, forget_leak_peak
from echocfb.engine.leak_filter import REPLAY_BLOCKS, LeakFilter
from echocfb.engine.playback_record import note_playback
from echocfb.engine.reference_analysis import ReferenceAnalysis, SharedAnalyses, analyse_reference
from echocfb.engine.screening import Screening, compare_signals, screen
from echocfb.suppression.reference_bands import ReferenceBands

LONGEST_READ_BLOCKS = 12  # From a history: by a trial of a delay, and by the leak filter's start.


class Inputs(State):
    mic_block: Floats2  # (1, sample)
    reference_block: Floats2  # (channel, sample)
    filled: int
    mic: History
    reference: History
    lookahead_samples: int
    window: Window
    mic_spectrum: Floats3
    analysis: ReferenceAnalysis
    finder: DelayFinder
    leak: Leak
    screening: Screening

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
        mic_blocks = max(mic_blocks, framing.blocks(MAX_LATE_MS) + REPLAY_BLOCKS + 4)
        self.mic = History(1, mic_blocks, LONGEST_READ_BLOCKS, block)
        self.reference = History(
            channels, reference_blocks, max(longest_read_blocks, LONGEST_READ_BLOCKS), block
        )
        self.lookahead_samples = lookahead_samples
        self.window, self.mic_spectrum = Window(framing, SHORT_FRAME_BLOCKS), zeros(1, 2, SPECTRUM_BINS)
        self.analysis = ReferenceAnalysis(shared, self.window, bands)
        self.finder = DelayFinder(framing, channels)
        leak_filter = LeakFilter(framing, self.mic, self.reference, self.window.transform)
        self.leak = Leak(framing, leak_filter, lookahead_samples)
        self.screening = Screening(framing)


@routine
def take(inputs: Inputs, buffers: Buffers, mic_channel: int, start: int, stop: int) -> None:
    """Add those frames of the buffers to the block being filled."""
    first, last = inputs.filled, inputs.filled + stop - start
    read_in(buffers.mic[mic_channel, start:], buffers.mic_is_int16, inputs.mic_block[0, first:last])
    for channel in range(len(buffers.reference)):
        samples = buffers.reference[channel, start:]
        read_in(samples, buffers.reference_is_int16, inputs.reference_block[channel, first:last])
    inputs.filled = last


@routine
def close_block(inputs: Inputs) -> bool:
    file_block(inputs)
    return look_for_echo(inputs)


@routine
def file_block(inputs: Inputs) -> None:
    """Add the full block to the histories, with no local voice in the reference."""
    append(inputs.mic, inputs.mic_block)
    append(inputs.reference, inputs.reference_block)
    inputs.filled = 0
    compare_signals(inputs.screening, inputs.mic_block[0], inputs.reference_block)
    follow_leak(inputs.leak, inputs.finder)
    was_screened = screen(inputs.screening, inputs.leak, inputs.reference_block)
    if was_screened:
        for channel in range(len(inputs.reference_block)):
            overwrite(inputs.reference, channel, inputs.reference_block[channel], 0)
    analyse_reference(inputs.analysis, inputs.reference, was_screened)
    if inputs.screening.holds_only_leak:
        forget_leak_peak(inputs.finder)


@routine
def look_for_echo(inputs: Inputs) -> bool:
    """True if there is news of the delay."""
    frame = recent(inputs.mic, 0, len(inputs.window.taper), inputs.lookahead_samples)
    analyse(inputs.window, frame, inputs.mic_spectrum[0])
    note_playback(inputs.leak.record, inputs.mic_spectrum, inputs.analysis.spectra)
    return follow_delay(inputs.finder, inputs.mic_spectrum, inputs.analysis.spectra)
