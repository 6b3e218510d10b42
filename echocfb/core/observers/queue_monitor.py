"""Measures the backlog of the queue, and whether the filters still fit the echo. Lengths are in samples."""

from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.core.observers.late_peak import LatePeak, forget_peak
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.vectors import TINY_POWER
from echocfb.engine.observers.meters import Meters
from echocfb.engine.observers.observers import Observers

# Callbacks come in bursts, so only what has waited throughout this long is surely to spare.
STANDING_BLOCKS, RECENT_BLOCKS = 64, 12
PUSH_BLOCKS = 5  # A backlog is known only to within the length of a push.
STEADY_BLOCKS = 25  # Audio that was pushed far ahead of time drains by much more in this long.
FIT_SMOOTHING = BLOCK_S / 0.12
# Whoever else is talking, the microphone holds all of an estimate that fits, and none of one out of step.
MISSING_SHARE = 0.5
# Filters that are out of step soon estimate less than this share of the microphone, and the peak is gone too.
VANISHED_SHARE, PEAK_GONE_S = 0.03, 0.5


class QueueMonitor(State):
    backlogs: Floats1  # After each of the last blocks, a ring.
    blocks: int
    standing_backlog: int
    recent_backlog: int
    steady_backlog: int  # The standing one has stayed near this for that many blocks.
    steady_blocks: int
    peak: LatePeak
    # Smoothed over playback.
    estimate_energy: float
    missing_share: float  # Of the estimate, that the microphone does not hold.
    filters_miss: bool
    echo_is_lost: bool  # From when sound passes while they miss, until they fit and it is removed again.

    def __init__(self, framing: Framing) -> None:
        self.backlogs, self.peak = zeros(STANDING_BLOCKS), LatePeak(framing)


@routine
def note_backlog(monitor: QueueMonitor, backlog: int, block_samples: int) -> None:
    monitor.blocks += 1
    monitor.backlogs[monitor.blocks % STANDING_BLOCKS] = backlog
    least = backlog
    for age in range(STANDING_BLOCKS):
        least = min(least, int(monitor.backlogs[(monitor.blocks - age) % STANDING_BLOCKS]))
        if age == RECENT_BLOCKS:
            monitor.recent_backlog = least
    monitor.standing_backlog = least
    monitor.steady_blocks += 1
    if abs(least - monitor.steady_backlog) > PUSH_BLOCKS * block_samples:
        monitor.steady_backlog, monitor.steady_blocks = least, 0


@routine
def is_loopback(monitor: QueueMonitor) -> bool:
    """Whether the pushes keep pace with the microphone, so that their times tell when the audio sounded."""
    return monitor.steady_blocks > STEADY_BLOCKS


@routine
def note_skip(monitor: QueueMonitor, samples: int) -> None:
    forget_peak(monitor.peak)
    monitor.steady_backlog -= samples
    for index in range(STANDING_BLOCKS):
        monitor.backlogs[index] -= samples


@routine
def note_fit(
    monitor: QueueMonitor, observers: Observers, estimate_energy: float, cross_energy: float
) -> None:
    """`cross_energy` is the estimate's product with the microphone."""
    if is_playing(observers.meters):
        monitor.estimate_energy += FIT_SMOOTHING * (estimate_energy + TINY_POWER - monitor.estimate_energy)
        estimate, mic = estimate_energy + TINY_POWER, observers.meters.moment_mic_energy + TINY_POWER
        # Under a much louder voice the share is chance, and a muted microphone says nothing.
        weight = 4 * estimate * mic / (estimate + mic) ** 2
        missing_share = min(max(1 - cross_energy / estimate, -1.0), 2.0)
        monitor.missing_share += FIT_SMOOTHING * weight * (missing_share - monitor.missing_share)
    is_faint = monitor.estimate_energy < VANISHED_SHARE * observers.meters.mic_energy
    has_vanished = is_faint and observers.delay.no_peak_s > PEAK_GONE_S
    monitor.filters_miss = has_vanished or monitor.missing_share > MISSING_SHARE
    if monitor.filters_miss != observers.meters.is_removing:
        monitor.echo_is_lost = monitor.filters_miss


@routine
def is_playing(meters: Meters) -> bool:
    return meters.paused_s == 0
