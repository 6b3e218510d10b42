"""Gathers the judge's evidence on an arrival in a file, with the turns before and after it in view."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from echocfb.engine.observers.judge import LONGEST_DELAY_S, SAME_TIME_S, Evidence
from echocfb.engine.path_meter import measure_path
from echocfb.files.alignment.arrivals import (
    CLEAR_PEAK,
    PRESENT_PEAK,
    SAME_PATH_FRAMES,
    STEP_S,
    TURN_FRAMES,
    Arrival,
    SoundPath,
    changes_of_turn,
)
from echocfb.files.alignment.fingerprint import HOP_S, SOUND_RATE, Fingerprint
from echocfb.files.alignment.likeness import WINDOW_S
from echocfb.files.alignment.search import Match
from echocfb.files.spans import Span, merged

MEASURED_S = 8
PLACED_SAMPLES = 8  # the reference is put this far behind, so that a lag which is rounded stays in reach
# Of a side's usual power on this path, what is loud; and of what the path would give, what is too faint.
LOUD_SHARE, FAINT_SHARE = 0.1, 0.1
LONGEST_ROUND_TRIP_S = 2 * LONGEST_DELAY_S
MUTED_POWER = 1e-15
TURN_SHARE = 0.1  # of the playback that a path carries, the least that counts as a turn without it


class Turns(NamedTuple):
    """Of a path with playback that it does not carry, and with local sound that it does not."""

    unheard: int
    own: int
    has_earlier_path: bool
    has_later_path: bool
    carried_frames: int
    unheard_frames: int


def sounding_spans(arrival: Arrival) -> list[Span]:
    return merged([(time_s - STEP_S, time_s + STEP_S) for time_s in arrival.times_s])


def measure_direction(mic: Fingerprint, reference: Fingerprint, arrival: Arrival) -> Evidence:
    """On the longest stretches in which it sounded, a few seconds in all."""
    heard, played, left_s = [], [], float(MEASURED_S)
    for start_s, end_s in sorted(sounding_spans(arrival), key=lambda span: span[0] - span[1]):
        if left_s > 0:
            start, samples = round(start_s * SOUND_RATE), round(min(end_s - start_s, MEASURED_S) * SOUND_RATE)
            shift = round(arrival.lag_near(start_s) * SOUND_RATE) + PLACED_SAMPLES
            heard.append(mic.sound.read(start, samples)[:, arrival.mic_channel])
            played.append(reference.sound.read(start - shift, samples)[:, arrival.reference_channel])
            left_s -= end_s - start_s
    evidence = measure_path(np.concatenate(heard), np.concatenate(played), SOUND_RATE, PLACED_SAMPLES)
    evidence.lag_s = arrival.lag_s
    return evidence


def count_turns(path: SoundPath, arrival: Arrival, matches: Sequence[Match]) -> Turns:
    """`matches` are those of every path around."""
    mic, reference = path.mic_powers, path.reference_powers[arrival.reference_channel]
    is_peak = np.isin(path.times_s, arrival.times_s)
    strength = path.strength_of(arrival)
    # An echo that wanders has no sharp peak, but still matches.
    is_absent = (strength < PRESENT_PEAK) & ((path.peaks > CLEAR_PEAK) | ~path.is_matched)
    gain = np.median(mic[is_peak] / reference[is_peak])
    is_played, is_heard = (side > LOUD_SHARE * np.median(side[is_peak]) for side in (reference, mic))
    has_less, has_more = mic < FAINT_SHARE * gain * reference, gain * reference < FAINT_SHARE * mic
    gains = mic / path.reference_powers.sum(axis=0)  # of all channels, since talkers may be panned
    is_fainter = has_less & (gains < FAINT_SHARE * np.median(gains[is_peak]))
    # By how much later another path has each frame of the reference, and of the microphone.
    played_s, heard_s = (_other_lags_s(path, matches, by_reference) for by_reference in (True, False))
    # What a recorder's pause has only moved is not missing, and nor is what a muted microphone missed.
    lacks_playback = is_played & is_absent & has_less & np.isnan(played_s) & (mic > MUTED_POWER)
    lacks_voice = is_heard & is_absent & has_more & np.isnan(heard_s) & path.is_recorded
    for other in path.arrivals:
        is_its = np.isin(path.times_s, other.times_s)
        played_s[is_its] = heard_s[is_its] = other.lag_s - arrival.lag_s
    # Sound goes out and comes back in a positive time, so of two talkers the far one has the later lag.
    is_later = (is_absent | is_fainter) & (played_s > SAME_TIME_S) & (played_s < LONGEST_ROUND_TRIP_S)
    is_later = is_played & (is_later | path.gives_way(arrival))
    is_earlier = (
        is_heard & (is_absent | has_more) & (heard_s < -SAME_TIME_S) & (heard_s > -LONGEST_ROUND_TRIP_S)
    )
    is_carried, is_unheard = (strength > CLEAR_PEAK) & ~is_earlier & ~is_later, lacks_playback | is_later
    # Playback that is missing for so long is more than a loudspeaker that was switched on a little late.
    is_long = lacks_playback.sum() > max(is_carried.sum() / 2, TURN_FRAMES)
    later_turns = changes_of_turn(is_carried, is_later)  # a single one is a step of the delay
    is_played_too = any(
        other.lag_s > arrival.lag_s + SAME_TIME_S and np.median(path.strength_of(other)[is_peak]) > CLEAR_PEAK
        for other in path.arrivals
    )
    return Turns(
        unheard=max(
            changes_of_turn(is_carried, lacks_playback), later_turns * (later_turns > 1), 2 * bool(is_long)
        ),
        own=changes_of_turn(is_carried, lacks_voice | is_earlier),
        has_earlier_path=changes_of_turn(is_carried, is_earlier) > 1,
        has_later_path=later_turns > 1 and is_played_too,
        carried_frames=int(is_carried.sum()),
        unheard_frames=int(is_unheard.sum()),
    )


def pooled(counts: Sequence[Turns]) -> Turns:
    """Of one path in several sections. A few gaps in a long stretch are a muted loudspeaker, and no turns."""
    unheard, own, earlier, later, carried, lacking = zip(*counts, strict=True)
    most = math.ceil(sum(lacking) / (sum(carried) + 1) / TURN_SHARE)
    return Turns(min(max(unheard), most), max(own), any(earlier), any(later), sum(carried), sum(lacking))


def _other_lags_s(path: SoundPath, matches: Sequence[Match], by_reference: bool) -> np.ndarray:
    """For each frame of one side, how much later a path at another coarse lag has it. NaN if none does."""
    later_s = np.full(len(path.times_s), np.nan)
    for match in matches:
        if abs(gap_s := match.lag * HOP_S - path.lag_s) > (SAME_PATH_FRAMES + 0.5) * HOP_S:
            middle_s = match.start * HOP_S + WINDOW_S / 2 - gap_s * by_reference
            later_s[np.abs(path.times_s - middle_s) < WINDOW_S] = gap_s
    return later_s
