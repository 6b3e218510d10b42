"""Decides when the queue skips ahead or waits, to stay in step with the echo. Lengths are in samples.

A likeness between the microphone and the waiting audio is no reason to skip: that audio may hold a copy of
the local voice, which a skip would turn into an echo. So the queue moves in only three ways.

- Back to where it was, when the clocks have drifted, or the delay has shrunk as the backlog has grown.
- To where the engine can judge a peak. The microphone is still first there, so no filter can remove anything.
- Past the peak, once its path carries all playback and is judged to be an echo's. That takes less if a
  loopback pushed it before it was heard, or if an echo that was being cancelled has gone missing.

No skip is longer than the standing backlog, so the reference never runs ahead of its pushes.
"""

from echocfb.alignment.correlation import MAX_LATE_MS, SEARCHED_MS
from echocfb.alignment.interpolator import MIN_DELAY_SAMPLES
from echocfb.compiled import State, routine
from echocfb.core.observers.late_peak import carries_all
from echocfb.core.observers.queue_monitor import PUSH_BLOCKS, QueueMonitor, is_loopback, is_playing
from echocfb.core.observers.queue_search import (
    QueueSearch,
    begin_search,
    end_search,
    found_delay,
    search_queue,
)
from echocfb.core.reference_queue import ReferenceQueue
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.engine.control.reference import hears_late_echo
from echocfb.engine.control.states import TRACKING, Controller
from echocfb.engine.observers.observers import Observers
from echocfb.engine.report import Report
from echocfb.engine.signals import Signals

# Delays as the engines have them, behind their lookahead.
ROOMY_DELAY_BLOCKS = 5  # It leaves the filters their whole lead.
SHORTEST_WAITING_DELAY_BLOCKS = 3
JUDGED_DELAY_BLOCKS = -3
FURTHEST_JUDGED_BLOCKS = 2 - round(MAX_LATE_MS / 1000 / BLOCK_S)
WORKING_ERLE_DB = 3.0
NOTE_BLOCKS = 32  # Longer than a failure takes to show.
CONFIRMATIONS_OF_LATENESS = 6
SEARCH_BLOCKS = round(1.5 / BLOCK_S)  # In one place, if the queue is too long to search at once.
CLEARER_FACTOR = 2.0  # In significance. Music repeats, and of two lags that fit, the causal one is taken.
EARLY_WAIT_BLOCKS = 0.125  # Of drift: the queue waits a block before it needs to, so that it never runs out.
SHORT_BACKLOG_BLOCKS = 8


class QueueControl(State):
    block_samples: int
    reach_samples: int  # Of one search.
    breaks: int  # The queue's, when last seen.
    drifted_samples: float  # By which the delay has grown since the last break, less the corrections.
    # How things stood while the filters worked. Each note counts only once the next one is made.
    working_blocks: int
    noted_backlog: int
    noted_delay: float
    settled_backlog: int
    settled_delay: float  # Zero until there is one.

    def __init__(self, framing: Framing) -> None:
        self.block_samples = framing.block_samples
        self.reach_samples = (framing.blocks(SEARCHED_MS) - 1) * framing.block_samples


@routine
def is_working(monitor: QueueMonitor, controller: Controller, report: Report) -> bool:
    return (
        controller.echo == TRACKING and not monitor.filters_miss and report.linear_erle_db > WORKING_ERLE_DB
    )


@routine
def note_breaks(control: QueueControl, search: QueueSearch, queue: ReferenceQueue) -> None:
    if control.breaks != queue.breaks:
        control.breaks, control.drifted_samples = queue.breaks, 0.0
        end_search(search)


@routine
def note_settled(control: QueueControl, monitor: QueueMonitor, observers: Observers, delay: float) -> None:
    if is_playing(observers.meters):
        control.working_blocks += 1
        if control.working_blocks % NOTE_BLOCKS == 0:
            control.settled_backlog, control.settled_delay = control.noted_backlog, control.noted_delay
            control.noted_backlog, control.noted_delay = monitor.standing_backlog, delay


@routine
def blocks_for_drift(control: QueueControl, monitor: QueueMonitor, report: Report, delay: float) -> int:
    """1 to skip a block, -1 to wait for one, or 0."""
    block, backlog = control.block_samples, monitor.standing_backlog
    control.drifted_samples += 1e-6 * report.drift_ppm * block
    blocks = 0
    if control.drifted_samples < -block and delay < ROOMY_DELAY_BLOCKS * block and backlog >= block:
        blocks = 1
    elif control.drifted_samples > EARLY_WAIT_BLOCKS * block and backlog < SHORT_BACKLOG_BLOCKS * block:
        blocks = -1 if delay > SHORTEST_WAITING_DELAY_BLOCKS * block else 0
    control.drifted_samples += blocks * block
    control.noted_backlog -= blocks * block
    control.noted_delay += blocks * block * (control.noted_delay > 0)
    return blocks


@routine
def blocks_to_catch_up(
    control: QueueControl,
    monitor: QueueMonitor,
    search: QueueSearch,
    queue: ReferenceQueue,
    signals: Signals,
    observers: Observers,
    controller: Controller,
) -> int:
    """How many to skip, while the filters are not working."""
    block, samples = control.block_samples, 0.0
    control.noted_backlog, control.noted_delay = control.settled_backlog, control.settled_delay
    _aim_search(control, monitor, search, queue)
    if search.ahead_samples and search_queue(search, queue, signals):
        samples = _samples_for_peak(control, monitor, search, observers)
    if samples == 0 and _is_behind_echo(control, monitor, observers, controller):
        samples = max(control.settled_delay, ROOMY_DELAY_BLOCKS * block) - observers.delay.early.delay_samples
    blocks = min(round(samples / block), monitor.standing_backlog // block)
    if blocks > 0:
        control.drifted_samples = 0.0
        end_search(search)
    return max(blocks, 0)


@routine
def _is_behind_echo(
    control: QueueControl, monitor: QueueMonitor, observers: Observers, controller: Controller
) -> bool:
    early = observers.delay.early
    if early.confirmations < CONFIRMATIONS_OF_LATENESS or early.delay_samples >= MIN_DELAY_SAMPLES:
        return False
    if not carries_all(monitor.peak):
        return False
    since_push = early.delay_samples + monitor.standing_backlog
    was_pushed_first = (
        is_loopback(monitor) and observers.delay.mic_first_samples < since_push < control.reach_samples
    )
    has_lost_echo = control.settled_delay > 0 and monitor.filters_miss
    return hears_late_echo(controller, observers, monitor.peak.sounded_s, was_pushed_first or has_lost_echo)


@routine
def _aim_search(
    control: QueueControl, monitor: QueueMonitor, search: QueueSearch, queue: ReferenceQueue
) -> None:
    """At the queue's start. If a loopback's is too long for one search, its end gets every second turn."""
    backlog, reach = monitor.recent_backlog, control.reach_samples
    ahead = min(backlog, reach)
    if search.ahead_samples > 0 and ahead < search.ahead_samples + PUSH_BLOCKS * control.block_samples:
        takes_turns = search.ahead_samples > reach or (backlog > reach and is_loopback(monitor))
        if not takes_turns or search.blocks < SEARCH_BLOCKS:
            return
        ahead = ahead if search.ahead_samples > reach else backlog
    if ahead >= 2 * control.block_samples:
        begin_search(search, queue, ahead)


@routine
def _samples_for_peak(
    control: QueueControl, monitor: QueueMonitor, search: QueueSearch, observers: Observers
) -> float:
    block, delay, own = control.block_samples, found_delay(search), observers.delay
    grown, shrunk = monitor.standing_backlog - control.settled_backlog, control.settled_delay - delay
    if (
        control.settled_delay > 0
        and delay < own.mic_first_samples
        and abs(grown - shrunk) < PUSH_BLOCKS * block
    ):
        return max(min(grown, shrunk), 0.0)
    is_clearest = search.estimator.correlation.significance > CLEARER_FACTOR * own.correlation.significance
    is_in_backlog = JUDGED_DELAY_BLOCKS * block - delay <= monitor.standing_backlog
    may_be_lost = control.settled_delay == 0 or monitor.filters_miss
    if delay < FURTHEST_JUDGED_BLOCKS * block and is_clearest and is_in_backlog and may_be_lost:
        return JUDGED_DELAY_BLOCKS * block - delay
    return 0.0
