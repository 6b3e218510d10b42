"""Streams a whole pair through the canceller, and gives back the microphone's own rate, timing and length."""

from bisect import bisect
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from echocfb.canceller import EchoCanceller, stats_by_mic, tell_verdict, view_of
from echocfb.files.alignment.aligner import Aligner
from echocfb.files.alignment.fingerprint import Fingerprint
from echocfb.files.alignment.lined_up import LinedUp
from echocfb.files.alignment.segments import Segment
from echocfb.files.alignment.time_map import Piece
from echocfb.files.alignment.verdicts import Verdicts, verdict_on
from echocfb.files.alignment.wrong_rate import likeliest_factor, rate_warning
from echocfb.files.changes import Changes
from echocfb.files.doubts import doubt_about, doubt_about_reference
from echocfb.files.echo_times import HINDSIGHT_S, EchoTimes
from echocfb.files.finishing import PARTS, finished, side_by_side
from echocfb.files.gaps import ReferenceGaps, gap_warning
from echocfb.files.priming import PRIMED_S, SAME_PATH_S, keep_room_tone, prime
from echocfb.files.resampling import resampled
from echocfb.files.sanitising import sanitised
from echocfb.files.source import Blocks, Source, with_second_reading
from echocfb.files.spans import Span
from echocfb.files.summary import Summary, summarise
from echocfb.files.tally import CALLS_PER_S, Tally
from echocfb.files.tape import Tape
from echocfb.files.working_copy import WorkingCopy
from echocfb.outputs import Outputs, joined
from echocfb.stats import Stats

Process = Callable[[np.ndarray, np.ndarray], Outputs]
# Given the canceller and a way to read the reference's shift, returns a stand-in for `process_all`.
Tap = Callable[[EchoCanceller, Callable[[], int]], Process]
# Is shown the microphone, the lined-up reference, and the written output, which is `latency_samples` late.
Watch = Callable[[np.ndarray, np.ndarray, np.ndarray], None]

REPLAY_S = 20
KEPT_S = REPLAY_S + 8  # a new piece may also go back a little in the reference
PRIMED_WITHIN_S = 20


class Timing(NamedTuple):
    """What was found of the reference's place in the microphone's time."""

    reference_rate: float  # the true one, whatever its header says
    pieces: list[Piece]
    segments: list[Segment]


class Second(NamedTuple):
    """What the engine was given and reported, while its output waits for hindsight."""

    reference: np.ndarray
    stats: list[Stats]
    shift_samples: int


class AlignedCancellation:
    """Iterate over `blocks()` once, then ask for the `summary()`."""

    def __init__(
        self,
        mic: Source,
        reference: Source,
        options: Mapping[str, Any],
        tap: Tap | None = None,
        watch: Watch | None = None,
    ) -> None:
        self._mic, self._reference, self._tap, self._watch = mic, reference, tap, watch
        self._working = WorkingCopy(mic)
        self._rate = self._working.sample_rate
        self._new_canceller = partial(
            EchoCanceller,
            self._rate,
            mic_channels=mic.channels,
            reference_channels=reference.channels,
            **options,
        )
        self._canceller = self._new_canceller()
        self._fixed_delay_ms = options.get("delay_ms")
        self._piece_number = 0
        self._tally = Tally(self._rate, self._canceller.latency_samples)
        self._call_frames = round(self._rate / CALLS_PER_S)
        self._times = EchoTimes(self._call_frames / self._rate, self._canceller.latency_samples / self._rate)
        self._settings = view_of(self._canceller).settings
        self._waiting: deque[Second] = deque()
        self._verdict: int | None = None
        self._rate_warning: str | None = None

    def blocks(self) -> Blocks:
        self._look_ahead()
        blocks = self._working.restored(self._with_hindsight(), self._canceller.latency_samples)
        if self._full_band is None:
            yield from blocks
            return
        position = 0
        for block in blocks:
            mic = self._full_band.read(position, len(block))
            yield self._times.blended(mic, block, position, self._mic.sample_rate) if len(block) else block
            position += len(block)
            self._full_band.forget_before(position)

    def summary(self) -> Summary:
        doubt = doubt_about(
            self._mic, self._reference, self._tally, self._aligner.segments, self._fixed_delay_ms
        )
        gaps = self._gaps.find(self._pieces, self._tally)
        warnings = [*self._mic.warnings, *self._reference.warnings, self._rate_warning, *doubt]
        warnings.append(gap_warning(self._mic.name, self._reference.name, gaps, self._tally))
        return summarise(
            self._mic, self._working.mic_frames, self._tally, self._pieces, gaps, filter(None, warnings)
        )

    def timing(self) -> Timing:
        return Timing(self._true_rate, self._pieces, self._aligner.segments)

    def doubts_about_reference(self) -> list[str]:
        """The summary's warnings that the reference has the wrong rate, or holds the local voice."""
        doubt = doubt_about_reference(self._mic, self._reference, self._tally, self._aligner.segments)
        return list(filter(None, [self._rate_warning, doubt]))

    def _look_ahead(self) -> None:
        mic, reference = self._mic, self._reference
        mic_blocks, mic_again = with_second_reading(mic)
        reference_blocks, reference_again = with_second_reading(reference)
        speed = self._align(
            Fingerprint(sanitised(mic, mic_again), mic.sample_rate, mic.channels),
            Fingerprint(sanitised(reference, reference_again), reference.sample_rate, reference.channels),
        )
        true_rate = round(reference.sample_rate * speed, 2)  # soxr fails on a ratio within rounding of 1
        self._true_rate, self._verdicts = true_rate, Verdicts(self._aligner)
        self._gaps = ReferenceGaps(true_rate)
        reference_blocks = self._gaps.watched(sanitised(reference, reference_blocks))
        reference_blocks = resampled(reference_blocks, true_rate, self._rate)
        self._pieces = (
            self._aligner.time_map.pieces if self._fixed_delay_ms is None else [Piece(-np.inf, np.inf, 0.0)]
        )
        self._full_band = None
        if mic.sample_rate > self._rate and not self._settings.denoise:
            mic_blocks, full_band = with_second_reading(replace(mic, blocks=partial(iter, mic_blocks)))
            self._full_band = Tape(sanitised(mic, full_band), mic.channels)
        self._mic_tape = self._working.tape(mic_blocks)
        self._lined_up = LinedUp(Tape(reference_blocks, reference.channels), self._rate, self._pieces, KEPT_S)

    def _align(self, mic: Fingerprint, reference: Fingerprint) -> float:
        """Returns the factor by which the reference has to be sped up."""
        is_piped = not (self._mic.again and self._reference.again)
        aligner = self._aligner = Aligner(mic, reference, is_piped=is_piped)
        aligner.advance(0)
        if aligner.segments or self._fixed_delay_ms is not None:
            return 1
        rates = self._mic.sample_rate, self._reference.sample_rate
        if factor := likeliest_factor(mic, reference, *rates, aligner.heard_s, aligner.reach_s):
            aligner = Aligner(mic, reference.sped_up(factor), is_piped=is_piped)
            aligner.advance(0)
            if aligner.segments:
                self._aligner = aligner
                self._rate_warning = rate_warning(
                    self._mic.name, rates[0], self._reference.name, rates[1], factor
                )
                return factor
        return 1

    def _with_hindsight(self) -> Blocks:
        """The engine's output where there can be echo, and the microphone elsewhere. As late as the first."""
        latency, output = self._canceller.latency_samples, self._finished()
        position, second_frames = 0, CALLS_PER_S * self._call_frames
        while output.frames_from(position, (HINDSIGHT_S + 1) * second_frames):
            second = self._waiting.popleft() if self._waiting else None
            frames = len(second.reference) if second else latency
            mic, clean = self._mic_tape.read(position - latency, frames), output.read(position, frames)
            peak = np.abs(mic).max(initial=1)
            clean = np.clip(clean, -peak, peak)
            if not self._settings.denoise:
                if second:
                    self._times.decide(
                        position // self._call_frames + CALLS_PER_S + 2, self._echoes(position)
                    )
                clean = self._times.blended(mic, clean, position - latency, self._rate)
            if self._watch:
                played = (
                    second.reference if second else np.zeros((frames, self._reference.channels), np.float32)
                )
                self._watch(self._mic_tape.read(position, frames), played, clean)
            if second:
                self._tally.add(mic, second.reference, clean, second.stats, second.shift_samples)
            position += frames
            output.forget_before(position)
            self._mic_tape.forget_before(position - REPLAY_S * self._rate)
            yield clean

    def _finished(self) -> Tape:
        mic, outputs = self._mic_tape, self._cancelled()
        if self._settings.components == "kalman" and self._fixed_delay_ms is None:
            changes = Changes(self._new_canceller, mic, self._lined_up, self._aligner)
            outputs = changes.patched(Tape(outputs, len(PARTS) * mic.channels), self._rate)
        return finished(mic, outputs, self._settings, self._canceller.latency_samples)

    def _echoes(self, position: int) -> list[Span]:
        """Those that the aligner found about now."""
        segments = self._aligner.segments
        now = bisect(segments, position / self._rate, key=lambda segment: segment.start_s)
        near = segments[max(now - HINDSIGHT_S, 0) : now + HINDSIGHT_S]
        return [(segment.start_s, segment.end_s) for segment in near if segment.lag_s is not None]

    def _cancelled(self) -> Blocks:
        """The engine's outputs, `side_by_side`."""
        canceller, latency = self._canceller, self._canceller.latency_samples
        process: Process = self._tap(canceller, self._shift_samples) if self._tap else canceller.process_all
        keep_room_tone(canceller)
        self._prime()
        position, call = 0, self._call_frames
        while frames := self._mic_tape.frames_from(position, CALLS_PER_S * call):
            self._pass_on_verdict(position / self._rate)
            mic, reference = (
                self._mic_tape.read(position - latency, frames + latency),
                self._lined_up.read(position, frames),
            )
            calls, stats = [], []
            for start in range(0, frames, call):
                if self._enter_piece(position + start, min(call, frames - start)):
                    reference[start : start + call] = self._lined_up.read_as(
                        self._piece_number, position + start, min(call, frames - start)
                    )
                part = slice(start, start + call)
                calls.append(process(mic[latency:][part], reference[part]))
                stats.append([canceller.stats, *(stats_by_mic(canceller) if self._mic.channels > 1 else ())])
            outputs = joined(calls)
            self._times.add(mic[:frames], reference, outputs.clean, stats)
            self._waiting.append(Second(reference, [call[0] for call in stats], self._shift_samples()))
            position += frames
            yield side_by_side(outputs)
        if latency:
            yield side_by_side(
                process(self._mic_tape.read(position, latency), self._lined_up.read(position, latency))
            )

    def _shift_samples(self) -> int:
        return self._lined_up.shift_frames(self._piece_number)

    def _pass_on_verdict(self, time_s: float) -> None:
        self._verdict = self._verdicts.at(time_s, self._pieces[self._piece_number].shift_s)
        tell_verdict(self._canceller, self._verdict)

    def _prime(self) -> None:
        """A stream starts at its worst: it lets echo through, and crosstalk costs it some of the voice."""
        until_s, shift_s = min(PRIMED_WITHIN_S, self._pieces[0].end_s), self._pieces[0].shift_s
        segments = [segment for segment in self._aligner.segments if segment.start_s < until_s]
        if not segments:
            return
        start_s, end_s = 0.0, segments[-1].end_s
        if not any(segment.crosstalk_spans for segment in segments):
            if shift_s == 0 and self._settings.components != "kalman":
                return  # the theorems, which the log shows beside them, are about a cold start
            start_s, lag_s = segments[0].start_s, segments[0].lag_s or 0
            *_, last = takewhile(lambda segment: abs((segment.lag_s or 0) - lag_s) < SAME_PATH_S, segments)
            end_s = min(start_s + PRIMED_S, last.end_s)
        tell_verdict(self._canceller, verdict_on(segments, (0.0, until_s), shift_s))
        start, stop = round(start_s * self._rate), round(min(end_s, until_s) * self._rate)
        frames = self._mic_tape.frames_from(start, max(stop - start, 0))
        mic, reference = self._mic_tape.read(start, frames), self._lined_up.read_as(0, start, frames)
        prime(self._canceller, [(mic, reference)], start)

    def _enter_piece(self, position: int, frames: int) -> bool:
        """Prepare for a piece that begins in this call. True if the engine is on its shift already."""
        number = self._lined_up.number_at(position + frames - 1)
        if number == self._piece_number:
            return False
        self._piece_number = number
        if not self._pieces[number].is_continued:
            # After a gap the shift has taken the whole step, and a search for one could only go astray.
            if self._pieces[number].shift_s < self._pieces[number - 1].shift_s:
                self._canceller.expect_delay_change()
            return False
        # Relearning from audio already cancelled hides the step that the reference takes.
        self._canceller.reset()
        keep_room_tone(self._canceller)
        tell_verdict(self._canceller, self._verdict)
        for start in range(position - REPLAY_S * self._rate, position, self._rate):
            self._canceller.process(
                self._mic_tape.read(start, self._rate), self._lined_up.read_as(number, start, self._rate)
            )
        return True
