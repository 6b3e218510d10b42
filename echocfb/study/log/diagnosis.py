"""What it suggests when the Kalman pair leaves more echo than a fixed, linear room would."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from echocfb.limits import MAX_TAIL_MS
from echocfb.settings import Settings
from echocfb.study.log.forecast import Forecast
from echocfb.study.log.recorder import ROW_S, Rows

ROOM_CHANGES, DISTORTION, SHORT_TAIL, UNKNOWN = "room changes", "distortion", "short tail", "unknown"

# A gap counts if, averaged over the window, it is this wide for longer than one click could make it.
GAP_RATIO = 10 ** (4 / 10)
WINDOW_ROWS = round(2 / ROW_S)
LASTING_ROWS = round(2.5 / ROW_S)
PLAYING_SHARE, NEGLIGIBLE_SHARE = 0.03, 1e-5  # Of the echo's mean power.
# The misfit is the part of the true echo that the fixed path does not explain.
TELLING_MISFIT_SHARE = 0.25  # Of the EMSE. With less, the room is as assumed.
FITS_SHARE, FAILS_SHARE = 0.01, 0.3  # Of the echo. A path that does both, at different times, has changed.
TRACKED_SHARE = 0.5  # Filters that leave less of the misfit than this are following something linear.
# dB of misfit for each dB of echo. Distortion grows at least as fast as the sound; a late echo ignores it.
DISTORTION_SLOPE, LATE_ECHO_SLOPE = 0.8, 0.4
# Every room rings on a little. It matters if it is this much of the EMSE, and of the echo.
TAIL_SHARE_OF_EMSE, TAIL_SHARE_OF_ECHO = 0.5, 1e-3
# Filters cancel little of a late echo. If they seem to, the reference is a tone, which has no late or early.
TAIL_MOST_OF_EMSE = 4.0
ADVISED_SHARE = 0.1  # The advised tail leaves this much of what is beyond the present one.
ADVICE_STEP_MS = 50
# Without the true echo, a local voice widens the gap too. But it pauses.
ESTIMATED_GAP_RATIO, UNBROKEN_SHARE = 2.0, 0.75
TINY_POWER = 1e-20

_SUGGESTIONS = {
    ROOM_CHANGES: "the room is changing: something moved, or the delay or the volume changed",
    DISTORTION: "the loudspeaker distorts: the excess grows with the level, so try a lower volume",
    SHORT_TAIL: "the tail is too short: the excess does not follow the level, like a very late echo",
    UNKNOWN: "no fault of the room: one fixed, linear path explains the echo",
}


@dataclass(frozen=True)
class Finding:
    cause: str
    text: str


def explain_gap(rows: Rows, predicted: Rows, fixed_tail_ms: float | None) -> list[Finding]:
    """From the rows in which the true echo is known."""
    known = ~np.isnan(rows["emse"] + predicted["combined"])
    emse, time_s = rows["emse"][known], rows["time_s"][known]
    expected, misfit, echo = (predicted[name][known] for name in ("combined", "misfit", "path_echo"))
    if len(emse) < LASTING_ROWS:
        return []
    wide = _smoothed(emse) > GAP_RATIO * _smoothed(expected) + NEGLIGIBLE_SHARE * echo.mean()
    if wide.sum() < LASTING_ROWS:
        return []
    cause = _cause(emse[wide].sum(), misfit[wide].sum(), misfit, echo)
    advice = _tail_advice(fixed_tail_ms, MAX_TAIL_MS) if cause == SHORT_TAIL else ""
    return [
        Finding(
            cause,
            f"The EMSE is {_ratio_db(emse[wide].sum(), expected[wide].sum()):.0f} dB above the prediction "
            f"for {wide.sum() * ROW_S:.0f} s, between {time_s[wide][0]:.0f} and {time_s[wide][-1]:.0f} s. "
            f"That suggests {'' if cause == UNKNOWN else 'that '}{_SUGGESTIONS[cause]}.{advice}",
        )
    ]


def _cause(gap_emse: float, gap_misfit: float, misfit: np.ndarray, echo: np.ndarray) -> str:
    playing = echo + misfit >= PLAYING_SHARE * echo.mean()
    shares = _smoothed(misfit[playing]) / _smoothed(echo[playing])
    if (shares.min() < FITS_SHARE and shares.max() > FAILS_SHARE) or gap_emse < TRACKED_SHARE * gap_misfit:
        return ROOM_CHANGES
    if gap_misfit < TELLING_MISFIT_SHARE * gap_emse:
        return UNKNOWN
    echo_level, misfit_level = (np.log(power[playing] + TINY_POWER) for power in (echo, misfit))
    echo_level -= echo_level.mean()
    slope = echo_level @ misfit_level / (echo_level @ echo_level + TINY_POWER)
    return (
        DISTORTION if slope >= DISTORTION_SLOPE else SHORT_TAIL if slope < LATE_ECHO_SLOPE else ROOM_CHANGES
    )


def explain_estimated_gap(rows: Rows, predicted: Rows, noise: np.ndarray) -> list[Finding]:
    """Without the true echo, the causes cannot be told apart."""
    known = ~np.isnan(predicted["combined"])
    if not known.any():
        return []
    playing = known & (predicted["path_echo"] > PLAYING_SHARE * predicted["path_echo"][known].mean())
    ratios = rows["linear"][playing] / ((predicted["combined"] + noise)[playing] + TINY_POWER)
    if len(ratios) < LASTING_ROWS or np.mean(ratios > ESTIMATED_GAP_RATIO) < UNBROKEN_SHARE:
        return []
    return [
        Finding(
            UNKNOWN,
            f"During playback the error stays about {_ratio_db(np.median(ratios), 1):.0f} dB above the "
            "prediction and the noise. Unless someone talks throughout, that suggests that the room is "
            "changing, the loudspeaker distorts or the tail is too short; --echo tells which.",
        )
    ]


def check_tail(
    forecast: Forecast,
    predicted: Rows,
    emse: np.ndarray,
    floor: np.ndarray,
    last: np.ndarray,
    settings: Settings,
) -> list[Finding]:
    """Echo beyond the tail is part of the prediction, so it opens no gap."""
    known = ~np.isnan(predicted["combined"][last])
    if not known.any():
        return []
    beyond, echo, left, noise = (
        power[last][known].mean() for power in (predicted["beyond_tail"], predicted["path_echo"], emse, floor)
    )
    least = max(TAIL_SHARE_OF_EMSE * left, TAIL_SHARE_OF_ECHO * echo, noise)
    if not least < beyond < TAIL_MOST_OF_EMSE * left:
        return []
    tails_samples = forecast.tails_samples(ADVISED_SHARE)
    tail_ms, wanted_ms = (1000 * samples / settings.sample_rate for samples in tails_samples)
    advised_ms = min(ADVICE_STEP_MS * math.ceil(wanted_ms / ADVICE_STEP_MS), MAX_TAIL_MS)
    advice = _tail_advice(settings.tail_ms, advised_ms) if advised_ms > tail_ms else ""
    return [
        Finding(
            SHORT_TAIL,
            f"The tail is too short: the echo beyond its {tail_ms:.0f} ms is {_ratio_db(beyond, 1):.0f} "
            f"dBFS, which is most of the EMSE.{advice}",
        )
    ]


def _tail_advice(fixed_ms: float | None, advised_ms: float) -> str:
    """A length stops the tail from lengthening itself, so it is the second choice."""
    longer = f"try --tail-ms {advised_ms:g}."
    if fixed_ms is None:
        return f" It did not lengthen itself enough, so {longer}"
    if fixed_ms >= advised_ms:
        return ""
    return f" Leave --tail-ms unset, so that the tail lengthens itself. If that is not enough, {longer}"


def _smoothed(power: np.ndarray) -> np.ndarray:
    return np.abs(uniform_filter1d(power, WINDOW_ROWS)) + TINY_POWER


def _ratio_db(power: float, other: float) -> float:
    return 10 * math.log10((power + TINY_POWER) / (other + TINY_POWER))
