"""What both engines tell the suppressor about the search for the echo."""

from echocfb.alignment.delay_finder import DelayFinder
from echocfb.compiled import routine
from echocfb.engine.meters import Meters
from echocfb.suppression.briefing import Briefing


@routine
def brief(
    briefing: Briefing,
    finder: DelayFinder,
    meters: Meters,
    found: bool,
    delay_samples: float,
    spares_voice: bool,
) -> None:
    briefing.found, briefing.jumped, briefing.must_spare_voice = found, finder.jumped, spares_voice
    briefing.delay_blocks = delay_samples / finder.correlation.block_samples
    briefing.significance = finder.correlation.significance
    elsewhere = abs(finder.delay_samples - delay_samples) > finder.same_peak_samples
    briefing.peak_is_elsewhere = finder.confirmations > 0 and elsewhere
    briefing.clipped_share = meters.clipped_share
