"""The front of the engine: the two signals' histories and spectra, and the delay between them."""

from echocfb.alignment.delay_finder import DelayFinder, follow_delay
from echocfb.compiled import Floats2, Floats3, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import History, append, recent
from echocfb.dsp.windows import Windows, analyse
from echocfb.engine.buffers import Buffers, read_in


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

    def __init__(
        self, framing: Framing, channels: int, lookahead_samples: int, mic_blocks: int, reference_blocks: int
    ) -> None:
        block = framing.block_samples
        self.mic_block, self.reference_block = zeros(1, block), zeros(channels, block)
        self.mic = History(1, mic_blocks, block)
        self.reference = History(channels, reference_blocks, block)
        self.lookahead_samples = lookahead_samples
        self.windows = Windows(framing)
        self.mic_spectrum, self.reference_spectra = zeros(1, 2, block), zeros(channels, 2, block)
        self.finder = DelayFinder(framing, channels)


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
    """File the full block and look for the echo. True if there is news of the delay."""
    append(inputs.mic, inputs.mic_block)
    append(inputs.reference, inputs.reference_block)
    inputs.filled = 0
    frame_samples = 2 * inputs.mic_block.shape[1]
    analyse(
        inputs.windows, recent(inputs.mic, 0, frame_samples, inputs.lookahead_samples), inputs.mic_spectrum[0]
    )
    for channel in range(len(inputs.reference_block)):
        frame = recent(inputs.reference, channel, frame_samples, 0)
        analyse(inputs.windows, frame, inputs.reference_spectra[channel])
    return follow_delay(inputs.finder, inputs.mic_spectrum, inputs.reference_spectra)
