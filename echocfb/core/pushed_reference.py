"""The pushed reference's way to the engines: through the queue and the resampler, and kept in step."""

from typing import Any

from echocfb.compiled import Floats2, State, by_state, routine, zeros
from echocfb.core.engines import fit_of, insert_reference, prepare_to_wait, shift_delay, take_back_padding
from echocfb.core.observers.late_peak import measure_peak
from echocfb.core.observers.queue_monitor import QueueMonitor, note_backlog, note_fit, note_skip
from echocfb.core.observers.queue_search import QueueSearch, end_search
from echocfb.core.queue_control import (
    QueueControl,
    blocks_for_drift,
    blocks_to_catch_up,
    is_working,
    note_breaks,
    note_settled,
)
from echocfb.core.reference_queue import NO_ORDER, ReferenceQueue, obey, peek, take
from echocfb.core.resampler import Filters, Resampler, frames_needed, lay_out, resample
from echocfb.dsp.framing import Framing
from echocfb.engine.block_engine import BlockEngine
from echocfb.engine.control.delay import warn_of_step
from echocfb.engine.control.reference import follow_skip
from echocfb.engine.sample_engine import SampleEngine

# Of a skip, so much reaches the engines' history: enough to try filters on the recent past at once.
INSERTED_BLOCKS = 96


class PushedReference(State):
    queue: ReferenceQueue
    resampler: Resampler
    monitor: QueueMonitor
    search: QueueSearch
    control: QueueControl
    is_waiting: bool  # The engines get padding for this block, and the queue stands still.
    block: Floats2  # Scratch.
    high_passes: Floats2  # Their states before the padding.

    def __init__(self, sample_rate: int, reference_rate: int, channels: int) -> None:
        framing, filters = Framing(sample_rate), Filters(sample_rate)
        self.queue, self.resampler = ReferenceQueue(reference_rate, channels), Resampler(filters, channels)
        self.monitor, self.control = QueueMonitor(framing), QueueControl(framing)
        self.search = QueueSearch(framing, filters, channels)
        self.block, self.high_passes = zeros(channels, framing.block_samples), zeros(channels, 2)


@routine
def begin_call(pushed: PushedReference) -> None:
    if pushed.resampler.filters.from_rate == 0:
        lay_out(pushed.resampler.filters, pushed.queue.sample_rate)
    if pushed.queue.order != NO_ORDER:
        obey(pushed.queue)


@routine
def play(pushed: PushedReference, engines: Any, target: Floats2, start: int, stop: int) -> None:
    """Fill those columns, a block at most, with what the loudspeaker plays next."""
    queue, resampler, first = pushed.queue, pushed.resampler, pushed.resampler.filters.taps
    if pushed.is_waiting:
        peek(queue, queue.written, target, start, stop)
        return
    if take(queue, resampler.inputs, first, first + frames_needed(resampler, stop - start)):
        for index in range(len(engines)):  # The loudspeaker starts again on its own schedule.
            warn_of_step(engines[index].controller)
    resample(resampler, target, start, stop)


@routine
def keep_in_step(pushed: PushedReference, engines: Any, primary: Any, later_frames: int) -> None:
    """After each block. `later_frames` of the microphone are here already, so their reference is due."""
    queue, monitor, control, filters = pushed.queue, pushed.monitor, pushed.control, pushed.resampler.filters
    if pushed.is_waiting:
        _follow_drift(primary, pushed, engines, 0)
        return
    queued = (queue.written - queue.taken) * (not queue.is_paused)
    note_backlog(
        monitor, max(queued * filters.to_rate // filters.from_rate - later_frames, 0), control.block_samples
    )
    measure_peak(monitor.peak, primary.observers.delay, primary.signals)
    note_breaks(control, pushed.search, queue)
    estimate_energy, cross_energy = fit_of(primary)
    note_fit(monitor, primary.observers, estimate_energy, cross_energy)
    if is_working(monitor, primary.controller, primary.report):
        end_search(pushed.search)
        delay = primary.report.delay_ms * filters.to_rate / 1000 + primary.signals.lookahead_samples
        note_settled(control, monitor, primary.observers, delay)
        blocks = blocks_for_drift(control, monitor, primary.report, delay)
        if blocks != 0:
            _follow_drift(primary, pushed, engines, blocks)
    elif not primary.controller.delay_is_fixed:
        signals, observers, controller = primary.signals, primary.observers, primary.controller
        blocks = blocks_to_catch_up(control, monitor, pushed.search, queue, signals, observers, controller)
        if blocks > 0:
            _skip(pushed, engines, blocks)
            for index in range(len(engines)):
                follow_skip(engines[index].controller, engines[index].observers)


@routine
def _skip(pushed: PushedReference, engines: Any, blocks: int) -> None:
    block = pushed.block.shape[1]
    pushed.queue.taken += frames_needed(pushed.resampler, max(blocks - INSERTED_BLOCKS, 0) * block)
    for _ in range(min(blocks, INSERTED_BLOCKS)):
        play(pushed, engines, pushed.block, 0, block)
        for index in range(len(engines)):
            insert_reference(engines[index], pushed.block)
    note_skip(pushed.monitor, blocks * block)


@routine
def _move_with_filters(_: BlockEngine, pushed: PushedReference, engines: Any, blocks: int) -> None:
    """Skip a block (1), begin to wait for one (-1) or end that (0). The filters notice none of it."""
    if blocks > 0:
        _skip(pushed, engines, 1)
    for index in range(len(engines)):
        if blocks < 0:
            prepare_to_wait(engines[index], pushed.high_passes)
            continue
        if blocks == 0:
            take_back_padding(engines[index], pushed.high_passes)
        shift_delay(engines[index], 1 if blocks else -1)
    pushed.is_waiting = blocks < 0


@routine
def _stay(_: SampleEngine, pushed: PushedReference, engines: Any, blocks: int) -> None:
    """These filters measure no drift. Their queue moves only once they have lost the echo."""


_follow_drift = by_state(_move_with_filters, _stay)
