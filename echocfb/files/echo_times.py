"""Tells with hindsight when a recording can hold echo, so that the rest of it is left as it is."""

from collections.abc import Sequence

import numpy as np

from echocfb.files.spans import Span
from echocfb.files.tally import CALLS_PER_S, NOTICEABLE_DB, REMOVING_DB, SILENT_POWER, decibels, energies
from echocfb.stats import Stats
from echocfb.suppression.echo_gate import LOUDER_POWER

# What the engine made of a call. Of several microphones, the greatest counts.
# A delay that is only tracked may be chance, which the engine admits within seconds.
UNHEARD, NO_ECHO, UNKNOWN, TRACKED, ECHO = range(5)

HINDSIGHT_S = 12  # an echo that is found this much later was there already
# Around playback. The way out is slow, since the suppressor may have held the room tone lower.
FADE_IN_S, LEAD_S, TAIL_S, FADE_OUT_S = 0.5, 0.2, 1.5, 1.3
REVERBERATION_S, LONGEST_TAIL_S = 1.0, 4.0  # a late echo lengthens the tail, to leave room for the first
# A line's noise is this far under its playback, and its echo this far under the microphone's quietest.
IDLE_SHARE, INAUDIBLE_SHARE = 1e-3, 0.25
UNHEARD_SHARE = 0.01  # of the echo that playback used to make
KEPT_CALLS = round((LONGEST_TAIL_S + FADE_OUT_S) * CALLS_PER_S)  # behind those that are decided


class EchoTimes:
    """Its clock is the engine's, `latency_s` ahead."""

    def __init__(self, call_s: float, latency_s: float) -> None:
        self._call_s, self._latency_s = call_s, latency_s
        self._first = 0  # the number of the oldest call that is kept
        self._calls = np.zeros((0, 4))  # the finding, the tail in seconds, and each side's power
        self._shares = np.zeros(0)  # of the cleaned sound, in the calls that are decided
        self._removed_energy = self._echoed_energy = 0.0  # and the reference's, while echo was removed
        self._is_unheard = False
        self._loudest_power = self._searched_power = self._mic_energy = self._reference_energy = 0.0

    def add(
        self, mic: np.ndarray, reference: np.ndarray, clean: np.ndarray, stats: Sequence[Sequence[Stats]]
    ) -> None:
        """Some calls' sound, with the statistics of each microphone after each."""
        heard, played, left = (energies(side, len(stats)) for side in (mic, reference, clean))
        heard, played, left = (side * side.size / len(mic) for side in (heard, played, left))
        self._loudest_power = max(self._loudest_power, played.mean())
        if played.mean() > IDLE_SHARE * self._loudest_power:
            self._mic_energy += heard.sum()
            self._reference_energy += played.sum()
        self._listen(heard, played, left)
        finding, calls = int(self._calls[-1, 0]) if len(self._calls) else UNKNOWN, []
        for call, quietest, loudest in zip(stats, heard.min(axis=1), played.max(axis=1), strict=True):
            last, finding = (
                finding,
                UNHEARD if self._is_unheard else max(_finding(its, finding) for its in call),
            )
            if finding == NO_ECHO:
                self._searched_power = self._loudest_power
            # A search that failed stands, until louder playback gives the echo a new chance.
            stands = last == NO_ECHO and self._loudest_power <= LOUDER_POWER * self._searched_power
            finding = NO_ECHO if finding == UNKNOWN and stands else finding
            delay_s = max(its.delay_ms or 0 for its in call) / 1000
            calls.append(
                (finding, min(max(TAIL_S, delay_s + REVERBERATION_S), LONGEST_TAIL_S), quietest, loudest)
            )
        self._calls = np.concatenate([self._calls, calls])

    def _listen(self, heard: np.ndarray, played: np.ndarray, left: np.ndarray) -> None:
        """The engine holds on to an echo that has ended, as when headphones are plugged in."""
        if np.mean(decibels(heard, left)) > REMOVING_DB:
            self._is_unheard = False
            self._removed_energy += heard.sum() - left.sum()
            self._echoed_energy += played.sum()
        elif heard.min() * self._echoed_energy < UNHEARD_SHARE * self._removed_energy * played.mean():
            self._is_unheard = True

    def decide(self, calls: int, aligned_echoes: Sequence[Span]) -> None:
        """Settle the first so many calls, once `HINDSIGHT_S` after them are added, or all that there are."""
        old = max(len(self._shares) - KEPT_CALLS, 0)
        self._first, self._calls, self._shares = self._first + old, self._calls[old:], self._shares[old:]
        known = self._calls[: calls - self._first + HINDSIGHT_S * CALLS_PER_S]
        start, (findings, tails_s, heard, played) = self._first + len(self._shares), known.T
        times_s = (self._first + np.arange(len(findings))) * self._call_s
        is_denied = _is_to_come(findings <= NO_ECHO)
        is_found = (findings == ECHO) | ((findings == TRACKED) & ~is_denied)
        for start_s, end_s in aligned_echoes:
            is_found |= (start_s <= times_s) & (times_s < end_s) & (findings != UNHEARD)
        # Playback has an echo unless the engine looked for one in vain, and nothing found one later.
        is_echo = self._is_playing(heard, played) & (_is_to_come(is_found) | ~is_denied)
        after_s = np.arange(start, calls)[:, None] * self._call_s - times_s[is_echo]
        tails_s = tails_s[is_echo]
        ramps = np.minimum(1 + (after_s + LEAD_S) / FADE_IN_S, 1 - (after_s - tails_s) / FADE_OUT_S)
        shares = np.sin(np.pi / 2 * np.minimum(ramps.max(axis=1, initial=0), 1)) ** 2
        # A pause that is too short for both fades would only make the room tone pump.
        since_s = np.where(after_s >= 0, after_s - tails_s, np.inf).min(axis=1, initial=np.inf)
        until_s = np.where(after_s < 0, -after_s - LEAD_S, np.inf).min(axis=1, initial=np.inf)
        self._shares = np.append(self._shares, np.where(since_s + until_s < FADE_OUT_S, 1, shares))

    def blended(self, mic: np.ndarray, cleaned: np.ndarray, start: int, sample_rate: int) -> np.ndarray:
        """`cleaned` where there can be echo, and `mic` where there is none, from this frame of theirs on."""
        call_frames = self._call_s * sample_rate
        place = (start + self._latency_s * sample_rate) / call_frames - self._first
        first = min(max(int(place), 0), len(self._shares) - 1)
        shares = self._shares[first : int(place + len(mic) / call_frames) + 2]
        if not shares.any() or shares.min() == 1:
            return cleaned if shares.any() else mic
        share = np.interp(place - first + np.arange(len(mic)) / call_frames, np.arange(len(shares)), shares)
        return mic + share.astype(np.float32)[:, None] * (cleaned - mic)

    def _is_playing(self, heard: np.ndarray, played: np.ndarray) -> np.ndarray:
        # All that the microphone heard during playback is counted as echo, to be on the safe side.
        is_inaudible = played * self._mic_energy < INAUDIBLE_SHARE * heard.min() * self._reference_energy
        return (played > SILENT_POWER) & ~(is_inaudible & (played < IDLE_SHARE * self._loudest_power))


def _finding(stats: Stats, last: int) -> int:
    is_tracked = stats.delay_ms is not None
    # Under a long, loud voice the figures lose a faint echo that the filters still remove.
    if stats.linear_erle_db > NOTICEABLE_DB or (is_tracked and last == ECHO):
        return ECHO
    if stats.status in ("voice in reference", "same signal"):
        return NO_ECHO
    if is_tracked:
        return TRACKED
    return NO_ECHO if stats.status == "no echo found" else UNKNOWN


def _is_to_come(holds: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(holds[::-1])[::-1]
