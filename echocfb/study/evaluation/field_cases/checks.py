"""What the field cases measure, and the bound on each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from echocfb.study.evaluation import levels
from echocfb.study.evaluation.field_cases.trial import CALL_S, Trial

END = np.inf
HOP_S = 0.02
INAUDIBLE_POWER = 1e-10  # -100 dBFS, the rounding noise of 16 bits


@dataclass(frozen=True)
class Check:
    name: str
    measure: Callable[[Trial], float]
    bound: Literal["at least", "at most"]
    limit: float
    unit: str = "dB"


def removed(limit_db: float, start_s: float, end_s: float = END, *, linear: bool = False) -> Check:
    name = f"{'linear ERLE' if linear else 'removed'} {_when(start_s, end_s)}"
    return Check(name, lambda trial: _erle_db(trial, start_s, end_s, linear), "at least", limit_db)


def removed_at_each_start(limit_db: float, starts_s: Sequence[float], span_s: float) -> Check:
    def worst(trial: Trial) -> float:
        return min(_erle_db(trial, start_s, start_s + span_s, linear=False) for start_s in starts_s)

    return Check(f"removed in the first {span_s:g} s of the worst turn", worst, "at least", limit_db)


def removed_at_the_end(limit_db: float, span_s: float) -> Check:
    def last(trial: Trial) -> float:
        return _erle_db(trial, len(trial.scene.mic) / trial.scene.sample_rate - span_s, END, linear=False)

    return Check(f"removed in the last {span_s:g} s", last, "at least", limit_db)


def voice_loses(limit_db: float, start_s: float, end_s: float = END) -> Check:
    def loss(trial: Trial) -> float:
        return trial.scene.voice_loss_db(trial.output, start_s, end_s)

    return Check(f"voice lost {_when(start_s, end_s)}", loss, "at most", limit_db)


def band_loses(limit_db: float, band_hz: tuple[float, float], start_s: float) -> Check:
    def loss(trial: Trial) -> float:
        scene, span = trial.scene, trial.scene.span(start_s)
        return levels.voice_loss_db(scene.near[span], trial.output[span], scene.sample_rate, band_hz)

    return Check(f"voice lost from {band_hz[0]:g} to {band_hz[1]:g} Hz", loss, "at most", limit_db)


def no_voice_reported(for_s: float) -> Check:
    def alarms(trial: Trial) -> float:
        is_over = [(stats.voice_probability or 0) > 0.5 for stats in trial.stats()]
        return float(ndimage.label(ndimage.binary_erosion(is_over, np.ones(round(for_s / CALL_S) + 1)))[1])

    return Check(f"times that a voice is reported for {for_s:g} s", alarms, "at most", 0, "")


def no_howl(limit_db: float, start_s: float) -> Check:
    def loudest(trial: Trial) -> float:
        scene, span = trial.scene, trial.scene.span(start_s)
        output, voice = (
            _moving_power(part[span], scene.sample_rate, 1.0) for part in (trial.output, scene.near)
        )
        return float(10 * np.log10(output.max() / voice.max()))

    return Check(f"loudest second over the voice's {_when(start_s, END)}", loudest, "at most", limit_db)


def worst_word_loses(limit_db: float, words: Sequence[tuple[float, float]], kind: str = "words") -> Check:
    def worst(trial: Trial) -> float:
        return max(trial.scene.voice_loss_db(trial.output, *word) for word in words)

    return Check(f"voice lost in the worst of {len(words)} {kind}", worst, "at most", limit_db)


def converges_in_double_talk(limit_db: float, start_s: float) -> Check:
    """The echo over what the linear stage leaves of it, with the local sound taken out."""

    def true_erle(trial: Trial) -> float:
        # The local sound as the canceller passes it, so that the high-pass's phase cancels too.
        local = trial.varied(reference_dbfs=-np.inf, echo_dbfs=-np.inf).linear_output
        span = trial.scene.span(start_s)
        return levels.ratio_db(trial.scene.echo[span], (trial.linear_output - local)[span])

    return Check(f"linear ERLE under the voice {_when(start_s, END)}", true_erle, "at least", limit_db)


def linear_erle_holds(limit_db: float, before: tuple[float, float], after: tuple[float, float]) -> Check:
    def drop(trial: Trial) -> float:
        return _erle_db(trial, *before, linear=True) - _erle_db(trial, *after, linear=True)

    return Check("linear ERLE lost afterwards", drop, "at most", limit_db)


def filter_survives_step(limit_db: float, start_s: float, end_s: float) -> Check:
    def drop(trial: Trial) -> float:
        steady_db = _erle_db(trial.varied(delay_step=None), start_s, end_s, linear=True)
        return steady_db - _erle_db(trial, start_s, end_s, linear=True)

    return Check("linear ERLE lost to the step", drop, "at most", limit_db)


def status_is(status: str, start_s: float) -> Check:
    def share(trial: Trial) -> float:
        return 100 * float(np.mean([stats.status == status for stats in trial.stats(start_s)]))

    return Check(f'status is "{status}" {_when(start_s, END)}', share, "at least", 90, "%")


def removal_is_admitted(start_s: float, end_s: float) -> Check:
    """The status must not deny an echo in a moment when most of the microphone is being removed."""

    def denials(trial: Trial) -> float:
        return sum(
            trial.stats(at_s)[0].status == "no echo found" and _erle_db(trial, at_s, at_s + CALL_S, False) > 6
            for at_s in np.arange(start_s, end_s - CALL_S / 2, CALL_S).tolist()
        )

    return Check('times that "no echo found" is shown while it is removed', denials, "at most", 0, "")


def drift_reported(drift_ppm: float, limit_ppm: float) -> Check:
    def error(trial: Trial) -> float:
        return abs(trial.stats()[-1].drift_ppm - drift_ppm)

    return Check("error of the reported drift", error, "at most", limit_ppm, "ppm")


def spectrum_unchanged(limit_db: float) -> Check:
    def worst(trial: Trial) -> float:
        scene = trial.scene
        frequency_hz, mic = levels.spectra(scene.mic, scene.sample_rate)
        _, output = levels.spectra(trial.output, scene.sample_rate)
        gain = np.sum(np.abs(output) ** 2, axis=0) / np.sum(np.abs(mic) ** 2, axis=0)
        gain_db = 10 * np.log10(gain + levels.SILENCE_POWER)
        return float(np.abs(gain_db[frequency_hz >= levels.VOICE_FROM_HZ]).max())

    return Check("largest change from 100 Hz up", worst, "at most", limit_db)


def background_steady(limit_db: float, start_s: float) -> Check:
    """Holes in the background while the far end talks, against its level while nobody does."""

    def deepest_dip(trial: Trial) -> float:
        scene, span = trial.scene, trial.scene.span(start_s)
        output, noise, echo = (
            _moving_power(part[span], scene.sample_rate, 0.5)
            for part in (trial.output, scene.noise, scene.echo)
        )
        gain_db = 10 * np.log10(output / noise)
        return float(np.median(gain_db[echo < noise / 10]) - gain_db.min())

    return Check("deepest half-second dip in the background", deepest_dip, "at most", limit_db)


def background_never_steps(limit_db: float, within_s: float) -> Check:
    def largest_step(trial: Trial) -> float:
        scene, hops = trial.scene, round(within_s / HOP_S)
        output, noise = (_moving_power(part, scene.sample_rate, 0.1) for part in (trial.output, scene.noise))
        gain_db = 10 * np.log10(output / noise)
        return float(np.abs(gain_db[hops:] - gain_db[:-hops]).max())

    return Check(f"largest step of the background in {within_s:g} s", largest_step, "at most", limit_db)


def never_louder(*, linear: bool = False) -> Check:
    def worst(trial: Trial) -> float:
        scene = trial.scene
        mic = _moving_power(np.nan_to_num(scene.mic, posinf=0, neginf=0), scene.sample_rate, 1.0)
        output = _moving_power(trial.linear_output if linear else trial.output, scene.sample_rate, 1.0)
        # A hop either way: any filter rings for a moment after the microphone falls silent.
        return float(10 * np.log10(np.max(output / ndimage.maximum_filter1d(mic, 3))))

    name = f"loudest second of {'linear ' if linear else ''}output over the microphone"
    return Check(name, worst, "at most", 1)


NO_DIVERGENCE = never_louder(linear=True)  # judged ahead of the suppressor, which could hide it
FINITE = Check(
    "samples not finite", lambda trial: float(np.sum(~np.isfinite(trial.output))), "at most", 0, ""
)


def _erle_db(trial: Trial, start_s: float, end_s: float, linear: bool) -> float:
    span = trial.scene.span(start_s, end_s)
    mic, output = trial.scene.mic[span], (trial.linear_output if linear else trial.output)[span]
    return levels.ratio_db(mic - mic.mean(), output)  # removing an offset is not removing echo


def _moving_power(samples: np.ndarray, sample_rate: int, window_s: float) -> np.ndarray:
    hop, hops = round(HOP_S * sample_rate), round(window_s / HOP_S)
    power = np.square(samples[: len(samples) // hop * hop], dtype=np.float64).reshape(-1, hop).mean(axis=1)
    return np.convolve(power, np.full(hops, 1 / hops), "valid") + INAUDIBLE_POWER


def _when(start_s: float, end_s: float) -> str:
    return f"from {start_s:g} s on" if end_s == END else f"from {start_s:g} to {end_s:g} s"
