"""The reference as the filters see it: delayed, pre-emphasised, one spectrum for each partition."""

from echocfb.alignment.interpolator import Interpolator, read_delayed
from echocfb.compiled import Floats2, Floats4, State, routine
from echocfb.dsp.history import History
from echocfb.dsp.reserve import Allocate
from echocfb.dsp.transform import Transform, to_spectrum
from echocfb.dsp.vectors import copy


class AlignedReference(State):
    history: History
    interpolator: Interpolator
    transform: Transform
    frames: Floats2  # (channel, the last two blocks)
    spectra: Floats4  # (channel, block, re/im, bin), a ring
    newest: int
    delay_samples: float

    def __init__(
        self,
        history: History,
        partitions: int,
        interpolator: Interpolator,
        transform: Transform,
        allocate: Allocate,
    ) -> None:
        channels, block_samples = len(history.samples), len(interpolator.ramp)
        self.history, self.interpolator, self.transform = history, interpolator, transform
        self.frames = allocate(channels, 2 * block_samples)
        self.spectra = allocate(channels, partitions, 2, block_samples)


@routine
def advance(reference: AlignedReference, delay_samples: float, age_blocks: int) -> None:
    """Take in the block that ended `age_blocks` ago, gliding to a new delay over it."""
    block = reference.spectra.shape[3]
    reference.newest = (reference.newest or reference.spectra.shape[1]) - 1
    from_delay, to_delay = reference.delay_samples + age_blocks * block, delay_samples + age_blocks * block
    for channel in range(len(reference.frames)):
        frame = reference.frames[channel]
        copy(frame[block:], frame[:block])
        read_delayed(reference.interpolator, reference.history, channel, from_delay, to_delay, frame[block:])
        to_spectrum(reference.transform, frame, 0, reference.spectra[channel, reference.newest])
    reference.delay_samples = delay_samples


@routine
def rewind(reference: AlignedReference, delay_samples: float, age_blocks: int) -> None:
    """Rebuild the spectra at a new delay, as they stood `age_blocks` ago."""
    reference.delay_samples = delay_samples
    for age in range(age_blocks + reference.spectra.shape[1], age_blocks - 1, -1):
        advance(reference, delay_samples, age)
