"""Sounds that are not echo, and so must stay."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from echocfb.study.evaluation.field_cases import checks
from echocfb.study.evaluation.field_cases.checks import removed, voice_loses
from echocfb.study.evaluation.field_cases.faults import SPEECH_RMS, Fault
from echocfb.study.evaluation.field_cases.runner import Case
from echocfb.study.evaluation.scenes import Scene

Waveform = Callable[[np.ndarray], np.ndarray]  # of time in seconds

HIGH_BAND_HZ = (8000.0, 16000.0)
TUNE_SEMITONES = (0, 7, 4, 9, 5, 2, 11, 7)


def _harmonics(phase: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return levels @ np.sin(np.outer(np.arange(1, len(levels) + 1), phase))


def _bark(time_s: np.ndarray) -> np.ndarray:
    age_s = time_s % 0.7
    phase = 2 * np.pi * (520 * age_s - 500 * age_s**2)
    rasp = 1 + 0.5 * np.random.default_rng(0).standard_normal(len(time_s))
    shape = np.sin(np.pi * np.minimum(age_s / 0.18, 1))
    return _harmonics(phase, np.array([0.6, 1, 0.7, 0.3, 0.2, 0.1])) * rasp * shape


def _knock(time_s: np.ndarray) -> np.ndarray:
    age_s = time_s % 0.45
    ringing = sum(np.sin(2 * np.pi * hz * age_s) * np.exp(-age_s * hz / 8) for hz in (210, 370, 640, 1130))
    return ringing + np.random.default_rng(0).standard_normal(len(time_s)) * np.exp(-age_s / 0.004)


def _music(time_s: np.ndarray) -> np.ndarray:
    """A tune of plucked chords."""
    beat, age_s = np.divmod(time_s, 0.4)
    root_hz = 196 * 2 ** (np.take(TUNE_SEMITONES, beat.astype(int), mode="wrap") / 12)
    notes = (_harmonics(2 * np.pi * root_hz * ratio * age_s, 1 / np.arange(1, 7)) for ratio in (1, 1.26, 1.5))
    return sum(notes) * np.exp(-3 * age_s) * np.minimum(np.minimum(age_s, 0.4 - age_s) / 0.01, 1)


def _held_note(time_s: np.ndarray) -> np.ndarray:
    return _harmonics(2 * np.pi * 220 * time_s, 1 / np.arange(1, 9))


def sounding(waveform: Waveform, start_s: float, end_s: float, louder_db: float = 0.0) -> Fault:
    """The sound takes the place of the local voice, this much louder than speech."""

    def fault(scene: Scene) -> Scene:
        near, span = np.zeros_like(scene.near), scene.span(start_s, end_s)
        sound = waveform(np.arange(span.stop - span.start) / scene.sample_rate)
        near[span] = sound * SPEECH_RMS * 10 ** (louder_db / 20) / np.sqrt(np.mean(sound**2))
        return replace(scene, mic=scene.echo + near + scene.noise, near=near)

    return fault


def _brightened(scene: Scene) -> Scene:
    """Most recorded voices end at 8 kHz. This gives the local one a copy of its upper octave above that."""
    upper = signal.sosfilt(
        signal.butter(8, (4000, 8000), "band", fs=scene.sample_rate, output="sos"), scene.near
    )
    carrier = np.exp(2j * np.pi * 5000 * np.arange(len(upper)) / scene.sample_rate)
    copy = (0.5 * signal.hilbert(upper) * carrier).real.astype(np.float32)
    return replace(scene, mic=scene.mic + copy, near=scene.near + copy)


def local_sound_cases() -> Iterator[Case]:
    for name, waveform in {"bark": _bark, "knock": _knock, "music": _music}.items():
        yield Case(f"local-sound/{name}", {"seconds": 13}, [voice_loses(3, 9, 12)], sounding(waveform, 9, 12))
    scene = {"seconds": 21, "far_talk": [(0, 6)], "noise_dbfs": -55}
    yield Case("local-sound/held-note", scene, [voice_loses(1, 8, 20)], sounding(_held_note, 8, 20))
    quiet_music = sounding(_music, 0, 12, louder_db=-10)
    yield Case("local-sound/music-is-no-voice", {}, [checks.no_voice_reported(0.2)], quiet_music)
    scene = {"far_talk": [(2, 12)], "echo_dbfs": -np.inf, "noise_dbfs": -50}
    yield Case("local-sound/noise-without-echo", scene, [checks.background_never_steps(6, 0.5)])
    scene = {
        "sample_rate": 48000,
        "seconds": 14,
        "near_talk": [(9, 14)],
        "loudspeaker_clip": 0.3,
        "echo_dbfs": -20,
    }
    yield Case(
        "local-sound/high-band",
        scene,
        [checks.band_loses(3, HIGH_BAND_HZ, 9), removed(25, 5, 9)],
        _brightened,
    )
