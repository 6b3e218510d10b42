"""Random calls, far more varied and hostile than the scenes that the tests use."""

from dataclasses import dataclass

import numpy as np
import soxr

from tools.training import effects
from tools.training.effects import Rng, at_level, colouring, convolve, gain, wander, white
from tools.training.sources import RATE, Sources

SCENE_S = 16
FRAMES = SCENE_S * RATE


@dataclass(frozen=True)
class Call:
    mic: np.ndarray
    reference: np.ndarray
    wanted: np.ndarray
    announced_jumps: list[int]  # The frames at which the canceller is told that the delay may change.


def _turns(rng: Rng, first_s: float, talk_s: float, pause_s: float) -> list[slice]:
    turns, at_s = [], first_s
    while at_s < SCENE_S - 0.5:
        end_s = min(at_s + 0.3 + rng.exponential(talk_s), SCENE_S)
        turns.append(slice(int(at_s * RATE), int(end_s * RATE)))
        at_s = end_s + 0.3 + rng.exponential(pause_s)
    return turns


def _speak(rng: Rng, voice: np.ndarray, turns: list[slice]) -> np.ndarray:
    speed = np.exp(rng.uniform(-0.18, 0.18))
    sound = np.zeros(FRAMES, np.float32)
    for turn in turns:
        length = turn.stop - turn.start
        source = voice.take(rng.integers(len(voice)) + np.arange(int(length * speed) + 8), mode="wrap")
        fade = np.minimum(np.minimum(np.arange(length), np.arange(length)[::-1]) / 160, 1)
        sound[turn] = (
            soxr.resample(source, RATE * speed, RATE, "MQ")[:length] * fade * gain(rng.normal(0, 2.5))
        )
    return sound


def _far_end(rng: Rng, sources: Sources, turns: list[slice]) -> np.ndarray:
    kind = rng.random()
    source = sources.music if kind < 0.06 else white(rng, FRAMES) if kind < 0.11 else sources.draw_voice(rng)
    far = at_level(_speak(rng, source, turns), 0)
    if rng.random() < 0.04:  # A beep or a ring tone.
        turn = turns[rng.integers(len(turns))]
        phase = 2 * np.pi * rng.uniform(200, 2000) / RATE * np.arange(min(turn.stop - turn.start, 2 * RATE))
        beep = np.clip(np.sin(phase) * rng.choice([1, 20]), -1, 1) * gain(rng.uniform(0, 22))
        far[turn.start : turn.start + len(beep)] = beep
    if rng.random() < 0.4:
        far = convolve(far, effects.room(rng, sources, rng.uniform(0, 15)))
    if rng.random() < 0.5:
        far = at_level(far, 0) + effects.background(rng, FRAMES) * gain(rng.uniform(-60, -15))
    if rng.random() < 0.7:
        far = convolve(far, colouring(rng, 3, rng.uniform(30, 200), rng.choice([RATE, RATE, 7000, 3800])))
    return at_level(far, 0)


def _delayed(sound: np.ndarray, delay_frames: int) -> np.ndarray:
    return np.pad(sound, (max(delay_frames, 0), FRAMES))[max(-delay_frames, 0) :][:FRAMES]


def _through_room(rng: Rng, sources: Sources, played: np.ndarray) -> np.ndarray:
    loudspeaker = colouring(rng, rng.uniform(1, 7), np.exp(rng.uniform(4.4, 6.8)), tilt_db=rng.uniform(-2, 3))
    direct_db = rng.uniform(-15, 18)

    def echo_in_some_room() -> np.ndarray:
        return convolve(played, convolve(effects.room(rng, sources, direct_db), loudspeaker))

    echo, change = echo_in_some_room(), rng.random()
    if change < 0.3:  # Someone moves, or the device does.
        moving = wander(rng, FRAMES, 2.0) > rng.uniform(-2, 0.7)
        angle = np.cumsum(moving * wander(rng, FRAMES, 0.7)) / RATE * np.exp(rng.uniform(-2, 2.5))
        return echo * np.cos(angle) + echo_in_some_room() * np.sin(angle) * rng.choice([-1, 1])
    if change < 0.4:
        at = rng.integers(2 * RATE, FRAMES)
        echo[at:] = _delayed(echo_in_some_room(), int(rng.integers(60)))[at:] * gain(rng.normal(0, 4))
    return echo


def _echo(rng: Rng, sources: Sources, far: np.ndarray, jumps: list[int]) -> np.ndarray:
    played = far * effects.compression(rng, far) if rng.random() < 0.25 else far
    if rng.random() < 0.55:
        played = effects.distort(rng, played)
    if rng.random() < 0.3:
        played = soxr.resample(played, RATE, RATE * (1 + rng.normal(0, 120e-6)))
        played = _delayed(played, 0)
    if rng.random() < 0.2:  # The path's length changes, by up to centimetres.
        place = np.arange(FRAMES) + wander(rng, FRAMES, rng.uniform(0.3, 2)) * np.exp(rng.uniform(-2, 3.5))
        played = np.interp(2 * place, np.arange(2 * FRAMES), soxr.resample(played, RATE, 2 * RATE))
    sound = _through_room(rng, sources, played)
    delay_s = rng.uniform(*[(-0.004, 0.08), (0.02, 0.3), (0.2, 1.25)][rng.choice(3, p=[0.5, 0.38, 0.12])])
    echo = _delayed(sound, int(delay_s * RATE))
    for at in jumps:
        echo[at:] = _delayed(sound, int((delay_s + rng.uniform(0, 0.06)) * RATE))[at:]
    for _ in range(rng.choice(4, p=[0.84, 0.1, 0.04, 0.02])):
        delay_s = max(delay_s + rng.choice([-1, 1]) * np.exp(rng.uniform(-8, -1.4)), 0)
        at = int(rng.integers(RATE, FRAMES))
        echo[at:] = _delayed(sound, int(delay_s * RATE))[at:]
    if rng.random() < 0.1:  # The volume is turned up or down, or off.
        at = int(rng.integers(RATE, FRAMES))
        echo[slice(at, None) if rng.random() < 0.5 else slice(at)] *= gain(
            rng.choice([-100, rng.uniform(-20, -3)])
        )
    return at_level(echo.astype(np.float32), 0)


def _held_sounds(rng: Rng, turns: list[slice]) -> np.ndarray:
    """Sung or played notes, beeps and hisses: local sounds that are not speech, but are no echo either."""
    sound = np.zeros(FRAMES, np.float32)
    for turn in turns:
        frames, kind = turn.stop - turn.start, rng.random()
        if kind < 0.25:
            sound[turn] = convolve(white(rng, frames), colouring(rng, 3, 100, tilt_db=rng.uniform(-6, 1)))
        else:
            pitch_hz = np.exp(rng.uniform(np.log(100), np.log(400 if kind < 0.6 else 3500)))
            phase = np.cumsum(1 + rng.choice([0, 0.02]) * wander(rng, frames, 0.1), dtype=float)
            for harmonic in range(1, 2 if kind >= 0.6 else 16):
                sound[turn] += (
                    np.sin(2 * np.pi * pitch_hz * harmonic / RATE * phase) * gain(rng.normal(0, 4)) / harmonic
                )
        sound[turn] /= sound[turn].std()
    return sound


def _near_end(rng: Rng, sources: Sources, talks_at_once: bool) -> np.ndarray:
    first_s = rng.uniform(0, 0.6) if talks_at_once else rng.uniform(1.5, 11)
    turns = _turns(rng, first_s, rng.choice([1, 3, 8]), rng.choice([1, 3]))
    near = _speak(rng, sources.music if rng.random() < 0.02 else sources.draw_voice(rng), turns)
    if not talks_at_once and rng.random() < 0.2:
        near = _held_sounds(rng, turns)
    elif rng.random() < 0.04:  # A whisper.
        near = convolve(white(rng, FRAMES), colouring(rng, 5, 200, tilt_db=-3)) * effects.envelope(
            near, 0.01, 0.02
        )
    if rng.random() < 0.75:
        near = convolve(near, effects.room(rng, sources, rng.uniform(-8, 18)))
    return at_level(convolve(near, colouring(rng, 3, rng.uniform(40, 250), tilt_db=rng.uniform(-2, 2))), 0)


def make_call(rng: Rng, sources: Sources) -> Call:
    pushed, has_echo = rng.random() < 0.06, rng.random() < 0.88
    first_s = rng.choice([0, rng.uniform(0, 1), rng.uniform(0, 5)])
    turns = _turns(rng, first_s, 2.5 if pushed else rng.choice([3, 8, 30]), rng.choice([0.5, 2]))
    far = _far_end(rng, sources, turns)
    jumps = [turn.start for turn in turns] if pushed else []
    silence = np.zeros(FRAMES, np.float32)
    played = far.copy()
    for turn in turns if pushed else ():  # A flush drops what the loudspeaker had yet to play.
        played[turn.stop - rng.choice([0, int(rng.integers(RATE // 16))]) : turn.stop] = 0
    echo = _echo(rng, sources, played, jumps) if has_echo else silence
    near, near_db = silence, np.clip(rng.normal(-1, 9), -22, 25)
    if not has_echo or rng.random() < 0.78:
        near = _near_end(rng, sources, rng.random() < (0.2 if has_echo else 0.6)) * gain(near_db)
    noise = effects.background(rng, FRAMES) * gain(min(near_db, 5) - rng.uniform(10, 60))
    if rng.random() < 0.25:
        noise = noise + at_level(effects.knocks(rng, FRAMES), min(near_db, 0) - rng.uniform(3, 30))
    if not has_echo and rng.random() < 0.45:  # The far end is silent but for its line noise.
        far = effects.background(rng, FRAMES) * rng.choice([0, 0.02, 0.02])
        if rng.random() < 0.3:
            far = far + at_level(effects.knocks(rng, FRAMES), -20)

    parts = [echo, near, noise]
    if rng.random() < 0.18:
        parts = effects.device_processing(rng, parts)
    if rng.random() < 0.14:
        automatic_gain = effects.compression(rng, parts[0] + parts[1] + parts[2])
        parts = [part * automatic_gain for part in parts]
    mic = parts[0] + parts[1] + parts[2]
    level_db = rng.uniform(-15, 0) if rng.random() < 0.17 else rng.uniform(-42, -16)
    scale = np.float32(gain(level_db) / effects.active_rms(mic))
    # With no echo nothing should change. With one, the noise goes too: the suppressor puts it back.
    wanted = np.clip((parts[1] if has_echo else mic) * scale, -1, 1)
    mic = np.tanh(mic * scale) if rng.random() < 0.1 else np.clip(mic * scale, -1, 1)
    if rng.random() < 0.3:  # A stream that opens with digital silence.
        opening = rng.integers(RATE // 3)
        mic[:opening] = wanted[:opening] = 0
    return Call(mic, (far * gain(rng.uniform(-40, -16))).astype(np.float32), wanted, jumps)
