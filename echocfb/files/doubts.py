"""Warnings about what the user probably did not intend, and about echo that is still there."""

from collections.abc import Sequence

from echocfb.files.alignment.aligner import FILE_REACH_S, PIPE_REACH_S
from echocfb.files.alignment.segments import Segment
from echocfb.files.sides.sameness import same_signal_warning
from echocfb.files.source import Source
from echocfb.files.spans import Span, merged
from echocfb.files.tally import STRETCH_GAP_S, Tally

DELAY_TOLERANCE_MS = 5.0
LISTED_SPANS = 8


def doubt_about(
    mic: Source, reference: Source, tally: Tally, segments: Sequence[Segment], fixed_delay_ms: float | None
) -> list[str | None]:
    about_reference = doubt_about_reference(mic, reference, tally, segments)
    if about_reference == same_signal_warning(mic.name, reference.name):
        return [about_reference]
    lags_s = [segment.lag_s for segment in segments if segment.lag_s is not None]
    if (
        lags_s
        and fixed_delay_ms is not None
        and (doubt := _doubt_delay(1000 * lags_s[-1], fixed_delay_ms, tally))
    ):
        return [about_reference, doubt]
    if tally.kept_echo.spans:
        return [about_reference, f"much of the echo is still in the output {listed(tally.kept_echo.spans)}"]
    if about_reference or lags_s:
        return [about_reference]
    if not tally.mic_sounded:
        return [f"the microphone is silent: {mic.name}"]
    if not tally.during_playback.count:
        return [f"the reference is silent, so there was no echo to remove: {reference.name}"]
    if tally.delay_ms is not None if fixed_delay_ms is None else tally.has_cancelled:
        return []
    reach = f"{FILE_REACH_S // 60} minutes" if mic.again and reference.again else f"{PIPE_REACH_S} s"
    return [
        f"no echo found: {mic.name} holds no trace of {reference.name}; "
        f"do they belong together, and start within {reach} of each other?"
    ]


def doubt_about_reference(
    mic: Source, reference: Source, tally: Tally, segments: Sequence[Segment]
) -> str | None:
    same = same_signal_warning(mic.name, reference.name)
    if same in mic.warnings or tally.statuses["same signal"] > tally.statuses.total() / 2:
        return same
    crosstalk = [segment for segment in segments if segment.crosstalk_s is not None]
    windows, reversed_windows = (
        sum(len(segment.matches) for segment in some)
        for some in (
            segments,
            [segment for segment in crosstalk if segment.is_reversed and segment.lag_s is None],
        )
    )
    has_echo = tally.delay_ms is not None and any(segment.lag_s is not None for segment in segments)
    if reversed_windows > windows / 2 and not has_echo:
        return (
            f"the inputs look swapped: {reference.name} holds an echo of {mic.name}; "
            "give the microphone first, or if it is, use a reference that does not hear the local voice"
        )
    spans = sorted(span for segment in crosstalk for span in segment.crosstalk_spans) or tally.crosstalk.spans
    if not (spans := merged(spans, STRETCH_GAP_S)):
        return None
    if crosstalk and all(segment.is_undecided for segment in crosstalk):
        return (
            f"{reference.name} and {mic.name} hold the same sound {listed(spans)}, but nothing shows it to "
            f"be an echo and not the local voice; {tally.verdict_on_voice(spans)}"
        )
    return (
        f"{reference.name} also holds the local voice of {mic.name} {listed(spans)}; "
        f"{tally.verdict_on_voice(spans)}; "
        "a reference with the far end alone gives a cleaner result"
    )


def listed(spans: Sequence[Span]) -> str:
    """The longest ones, in order of time."""
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:LISTED_SPANS])
    more = f" and in {len(spans) - len(longest)} shorter stretches" if len(spans) > len(longest) else ""
    return "from " + ", ".join(f"{_clock(start_s)} to {_clock(end_s)}" for start_s, end_s in longest) + more


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(round(max(time_s, 0)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}" if minutes >= 60 else f"{minutes}:{seconds:02}"


def _doubt_delay(lag_ms: float, fixed_ms: float, tally: Tally) -> str | None:
    is_early = lag_ms < fixed_ms - DELAY_TOLERANCE_MS
    is_beyond_tail = lag_ms > fixed_ms + DELAY_TOLERANCE_MS and not tally.has_cancelled
    if not (is_early or is_beyond_tail):
        return None
    return (
        f"the echo comes at {lag_ms:.0f} ms, {'before' if is_early else 'after'} the fixed delay "
        f"of {fixed_ms:g} ms; leave the delay unset to have it found"
    )
