"""How much bleed went from a microphone, measured on what went in and came out."""

import numpy as np
from scipy import ndimage

from echocfb.files.debleed.spectra import FRAME_S, MOMENT_FRAMES, TINY_POWER, joined, widened
from echocfb.files.debleed.talkers import Talker
from echocfb.files.doubts import listed

SECOND_FRAMES = round(1 / FRAME_S)
LEAST_FRAMES = SECOND_FRAMES // 2  # of bleed, for a figure
PAUSE_FRAMES = 2 * SECOND_FRAMES  # around another's words, which still count as their turn
LONG_FRAMES = 40  # worth a warning
OVERLAP_FRAMES, HIDDEN_FRAMES = 16, 52  # on either side; a change of turn overlaps for less
CLEAR_DB = 6.0
GONE_DB = 18.0  # a frame that fell so far held no word of the owner's, however near their turn


class Report:
    def __init__(self, talker: Talker) -> None:
        self._talker, self.is_bleed = talker, np.zeros_like(talker.is_talking)
        for bleed in talker.bleeds.values():
            self.is_bleed |= bleed.is_on
        self._before, self._after = np.zeros((2, len(self.is_bleed)), np.float32)

    def add(self, mic: np.ndarray, clean: np.ndarray, times_s: np.ndarray) -> None:
        frames = (times_s / FRAME_S).round().astype(int)
        is_inside = (frames >= 0) & (frames < len(self._before))
        if len(frames := frames[is_inside]):
            for energies, side in ((self._before, mic), (self._after, clean)):
                powers = np.sum(side**2, axis=1)[is_inside]
                energies[frames[0] : frames[-1] + 1] += np.bincount(frames - frames[0], powers)

    def findings(self, name: str) -> tuple[float | None, list[str]]:
        """The bleed removed in dB, and warnings. One of them says why, if there is no figure."""
        is_talking, is_bleed, warnings = self._talker.is_talking, self.is_bleed, []
        is_own = self._talker.is_confirmed | (
            is_talking & self._talker.is_unheard & self._is_as_loud_as_own()
        )
        is_unclear = _lasting(is_talking & ~is_own & ~is_bleed)
        if is_unclear.any():
            warnings.append(
                f"it is unclear whose voice {name} holds {_listed(is_unclear)}, so it was left in"
            )
        # Where two talk at once, faint words are missed before and after those that are heard.
        is_overlap = ~widened(~(is_talking & is_own & is_bleed), OVERLAP_FRAMES, OVERLAP_FRAMES)
        may_hide = widened(is_overlap, HIDDEN_FRAMES, HIDDEN_FRAMES)
        is_own |= may_hide
        is_silent = ~is_talking & ~is_own
        is_passing = _lasting(is_bleed & is_silent & ~self._has_gone(is_bleed & is_silent))
        if is_passing.any():
            warnings.append(f"much of the bleed is still in {name} {_listed(is_passing)}")
        is_turn = joined(widened(is_own, MOMENT_FRAMES, MOMENT_FRAMES), LEAST_FRAMES)
        if np.sum(is_bleed & is_silent & ~is_turn & (self._before > 0)) < LEAST_FRAMES:
            return None, [*warnings, f"no figure for {name}: nobody else is heard to talk alone in it"]
        during = is_silent & widened(is_bleed, PAUSE_FRAMES, PAUSE_FRAMES)
        # The truth lies between the figure away from the owner's turns and that with all that is in doubt.
        removed_db = self._removed_db(during & ~is_turn)
        has_fallen = self._after < self._before * 10 ** (-GONE_DB / 10)
        was_bleed = is_bleed & has_fallen & ~may_hide & ~widened(is_own & ~has_fallen, 0, LEAST_FRAMES)
        least_db = self._removed_db(during | (is_talking & ~is_own) | was_bleed)
        if removed_db - least_db > CLEAR_DB:
            return None, [*warnings, f"no figure for {name}: it depends on sound whose owner is unclear"]
        return removed_db, warnings

    def _has_gone(self, during: np.ndarray) -> np.ndarray:
        return _around(self._after * during) < _around(self._before * during) * 10 ** (-CLEAR_DB / 10)

    def _is_as_loud_as_own(self) -> np.ndarray:
        """Before another recorder starts, only this can say that a voice is the owner's."""
        talker, around = self._talker, _around(self._before)
        is_own, is_bleed = talker.is_talking & talker.is_confirmed, self.is_bleed & ~talker.is_talking
        if not (is_own.any() and is_bleed.any()):
            return is_own
        margin = 10 ** (CLEAR_DB / 10)
        least = max(np.median(around[is_own]) / margin, np.median(around[is_bleed]) * margin)
        return widened(around > least, LEAST_FRAMES, LEAST_FRAMES)

    def _removed_db(self, during: np.ndarray) -> float:
        before, after = (side[during].sum(dtype=float) + TINY_POWER for side in (self._before, self._after))
        return float(10 * np.log10(before / after))


def _around(energies: np.ndarray) -> np.ndarray:
    return ndimage.convolve1d(energies, np.ones(SECOND_FRAMES))


def _lasting(flags: np.ndarray) -> np.ndarray:
    """Those in stretches that, with short gaps, hold many."""
    stretches, _ = ndimage.label(widened(flags, LEAST_FRAMES, LEAST_FRAMES))
    return flags & (np.bincount(stretches, flags) >= LONG_FRAMES)[stretches]


def _listed(flags: np.ndarray) -> str:
    stretches, _ = ndimage.label(widened(flags, LEAST_FRAMES, LEAST_FRAMES))
    return listed(
        [(at.start * FRAME_S, at.stop * FRAME_S) for (at,) in ndimage.find_objects(stretches * flags)]
    )
