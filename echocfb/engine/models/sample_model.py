"""The echo model of `lms` and `nlms`: a whole delay, and transversal filters behind it."""

from echocfb.alignment.correlation import SEARCHED_MS
from echocfb.combination.per_sample.transversal import TransversalCombination, make_transversal, realign
from echocfb.compiled import Floats2, State, routine, zeros
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import recent
from echocfb.engine.signals import Signals
from echocfb.settings import Settings

LEAD_MS = 8  # The filters start this long before the strongest arrival, if the tail allows.


class SampleModel(State):
    combination: TransversalCombination
    aligned: Floats2  # The delayed reference of the block being filled.
    past: Floats2  # Scratch for refilling the filters' delay line.
    bulk_delay_samples: int
    max_delay_samples: int
    lead_samples: int
    peak_samples: float  # To the strongest arrival.

    def __init__(self, settings: Settings) -> None:
        framing, channels = Framing(settings.sample_rate), settings.reference_channels
        taps = framing.samples(settings.first_tail_ms)
        self.combination = make_transversal(
            components=settings.components,
            taps=taps,
            reference_channels=channels,
            sample_rate=settings.sample_rate,
            topology=settings.topology,
            supervisor=settings.supervisor,
            steps=settings.steps,
            cycle_samples=settings.cycle_samples,
        )
        self.aligned, self.past = zeros(channels, framing.block_samples), zeros(channels, taps)
        self.bulk_delay_samples = framing.samples(settings.delay_ms or 0)
        self.max_delay_samples = framing.samples(SEARCHED_MS)
        self.lead_samples = min(framing.samples(LEAD_MS), taps // 4)


@routine
def align(model: SampleModel, signals: Signals, first: int) -> None:
    """Delay the reference of the block being filled, from that sample on."""
    delay = model.bulk_delay_samples
    earlier_samples = min(delay, model.aligned.shape[1])
    for channel in range(len(model.aligned)):
        earlier = recent(signals.reference, channel, earlier_samples, delay - earlier_samples)
        for n in range(first, signals.filled):
            model.aligned[channel, n] = (
                earlier[n] if n < delay else signals.reference_block[channel, n - delay]
            )


@routine
def slide(model: SampleModel, signals: Signals, later_samples: int) -> None:
    """Lengthen the delay and move the taps earlier, which leaves the output the same."""
    taps = model.past.shape[1]
    model.bulk_delay_samples += later_samples
    for channel in range(len(model.past)):
        samples = recent(signals.reference, channel, taps, model.bulk_delay_samples)
        for n in range(taps):
            model.past[channel, n] = samples[n]
    realign(model.combination, later_samples, model.past)
