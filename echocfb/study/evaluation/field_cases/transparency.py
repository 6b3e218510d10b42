"""With little echo or none, the output must be about as good as the microphone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal

from echocfb.study.evaluation import levels
from echocfb.study.evaluation.field_cases.checks import Check, removed, voice_loses
from echocfb.study.evaluation.field_cases.instruments import band, guitar, melody
from echocfb.study.evaluation.field_cases.local_sounds import sounding
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.field_cases.trial import Trial
from echocfb.study.evaluation.scenes import Scene

SPEECH_DBFS = -26
SDR_FROM_HZ, SDR_WINDOW_S, CLEAN_SDR_DB = 150.0, 0.032, 35.0
START_S, END_S = 3, 9
SINGER_BEHIND_S, SINGER_LOUDER_DB = 0.1, 6.0  # than the echo


def sdr_over_mic_db(scene: Scene, output: np.ndarray, start_s: float, end_s: float) -> float:
    """Of the local sound, in magnitudes. The microphone's counts as `CLEAN_SDR_DB` at most."""

    def magnitudes(samples: np.ndarray) -> np.ndarray:
        hz, spectra = levels.spectra(samples[scene.span(start_s, end_s)], scene.sample_rate, SDR_WINDOW_S)
        return np.abs(spectra[:, hz >= SDR_FROM_HZ])

    near, mic, output = map(magnitudes, (scene.near, scene.mic, output))
    return levels.ratio_db(near, output - near) - min(levels.ratio_db(near, mic - near), CLEAN_SDR_DB)


def sdr_under_mic(limit_db: float, start_s: float, end_s: float) -> Check:
    def shortfall(trial: Trial) -> float:
        return -sdr_over_mic_db(trial.scene, trial.output, start_s, end_s)

    return Check("SDR under the microphone's", shortfall, "at most", limit_db)


def room_tone_keeps_level(limit_db: float) -> Check:
    def largest_change(trial: Trial) -> float:
        seconds = map(trial.scene.span, range(END_S), range(1, END_S + 1))
        return max(abs(levels.ratio_db(trial.output[span], trial.scene.mic[span])) for span in seconds)

    return Check("change of the room tone in the worst second", largest_change, "at most", limit_db)


def _sung_along(scene: Scene) -> Scene:
    """A guide melody plays over a band, and the local voice follows it in unison."""
    time_s = np.arange(len(scene.mic)) / scene.sample_rate
    played = sum(part / np.std(part) for part in (melody(time_s), band(time_s)))
    reference = (played * np.std(scene.reference) / np.std(played)).astype(np.float32)
    echo = signal.oaconvolve(reference, scene.echo_path)[: len(time_s)]
    echo = (echo * np.std(scene.echo) / np.std(echo)).astype(np.float32)
    behind_s = START_S - np.abs(scene.echo_path).argmax() / scene.sample_rate - SINGER_BEHIND_S
    scene = replace(scene, reference=reference, echo=echo)
    return sounding(lambda at_s: melody(at_s + behind_s, is_sung=True), START_S, END_S, SINGER_LOUDER_DB)(
        scene
    )


def transparency_cases() -> Iterator[Case]:
    scene: dict[str, Any]
    for over_db in (15, 30, 45):
        scene = {"seconds": END_S + 3, "echo_dbfs": SPEECH_DBFS - over_db, "noise_dbfs": -56 - over_db}
        echo_goes_again = removed(20, END_S + 1)
        checks = [sdr_under_mic(1, START_S, END_S), echo_goes_again]
        yield Case(f"transparency/voice-{over_db}db", {**scene, "near_talk": [(START_S, END_S)]}, checks)
        checks = [sdr_under_mic(3, START_S, END_S), echo_goes_again]
        for name, music in {"guitar": guitar, "band": band}.items():
            yield Case(f"transparency/{name}-{over_db}db", scene, checks, sounding(music, START_S, END_S))
    checks = [voice_loses(12, START_S, END_S)]
    yield Case("transparency/singer-in-unison", {"seconds": END_S}, checks, _sung_along)
    scene = {"seconds": 4, "far_talk": [(1, 4)], "near_talk": [(1.2, 1.7)]}
    yield Case("transparency/first-word", scene, [voice_loses(6, 1.2, 1.7)])
    playbacks: dict[str, dict[str, Any]] = {
        "headphones": {"far_talk": [(2, END_S)]},
        "line-noise": {"far_talk": (), "dither_dbfs": -60},
    }
    for name, playback in playbacks.items():
        scene = {"seconds": END_S, "echo_dbfs": -np.inf, "noise_dbfs": -50, **playback}
        yield Case(f"transparency/room-tone-{name}", scene, [room_tone_keeps_level(1.5)])
