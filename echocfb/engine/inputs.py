"""The front of the engine: the two signals' histories and spectra, and the delay between them."""

from echocfb.alignment.correlation import MAX_LATE_MS
from echocfb.alignment.delay_finder import DelayFinder, follow_delay
from echocfb.compiled import Floats2, Floats3, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, append, overwrite, recent
from echocfb.dsp.windows import Windows, analyse
from echocfb.engine.buffers import Buffers, read_in
from echocfb.engine.leak import Leak, follow_leak, forget_leak_peak
from echocfb.engine.leak_filter import REPLAY_BLOCKS, LeakFilter
from echocfb.engine.playback_record import note_playback
from echocfb.engine.screening import Screening, compare_signals, screen


class Inputs(State):
    mic_block: Floats2  # (1, sample)
    reference_block: Floats2  # (channel, sample)
    filled: int
    mic: History
    reference: History
    lookahead_samples: int
    windows: Windows
    mic_spectrum: Floats3
    reference_spectra: Floats3
    finder: DelayFinder
    leak: Leak
    screening: Screening

    def __init__(
        self, framing: Framing, channels: int, lookahead_samples: int, mic_blocks: int, reference_blocks: int
    ) -> None:
        block = framing.block_samples
        self.mic_block, self.reference_block = zeros(1, block), zeros(channels, block)
        self.mic = History(1, max(mic_blocks, framing.blocks(MAX_LATE_MS) + REPLAY_BLOCKS + 4), block)
        self.reference = History(channels, reference_blocks, block)
        self.lookahead_samples = lookahead_samples
        self.windows = Windows(framing)
        self.mic_spectrum, self.reference_spectra = zeros(1, 2, block), zeros(channels, 2, block)
        self.finder = DelayFinder(framing, channels)
        leak_filter = LeakFilter(framing, self.mic, self.reference, self.windows.transform)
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
    if screen(inputs.screening, inputs.leak, inputs.reference_block):
        for channel in range(len(inputs.reference_block)):
            overwrite(inputs.reference, channel, inputs.reference_block[channel], 0)
    if inputs.screening.holds_only_leak:
        forget_leak_peak(inputs.finder)


@routine
def look_for_echo(inputs: Inputs) -> bool:
    """True if there is news of the delay."""
    frame_samples = 2 * inputs.mic_block.shape[1]
    analyse(
        inputs.windows, recent(inputs.mic, 0, frame_samples, inputs.lookahead_samples), inputs.mic_spectrum[0]
    )
    for channel in range(len(inputs.reference_block)):
        frame = recent(inputs.reference, channel, frame_samples, 0)
        analyse(inputs.windows, frame, inputs.reference_spectra[channel])
    note_playback(inputs.leak.record, inputs.mic_spectrum, inputs.reference_spectra)
    return follow_delay(inputs.finder, inputs.mic_spectrum, inputs.reference_spectra)
