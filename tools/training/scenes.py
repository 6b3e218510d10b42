"""Random calls, far more varied and hostile than the scenes that the tests use."""

from dataclasses import dataclass

import numpy as np
import soxr

from echocfb import EchoCanceller
from tools.training import effects, noises
from tools.training.effects import Rng, at_level, colouring, convolve, gain, wander, white
from tools.training.sources import RATE, Sources

SCENE_S = 20
FRAMES = SCENE_S * RATE
# A device's faults come together. Its roughness multiplies the chance of each.
ROUGHNESSES, ROUGHNESS_SHARES = (0.0, 1.0, 3.0), (0.14, 0.54, 0.32)
# Words are lost where a voice lies under what the filters leave, so many calls are of that kind.
FAINT_VOICE_SHARE, FAINT_VOICE_DB = 0.42, (-21.0, -7.0)
# A voice or music far over the echo must come out as it went in.
LOUD_VOICE_SHARE, LOUD_MUSIC_SHARE, LOUD_DB = 0.08, 0.04, (12.0, 45.0)
SINGING_ALONG_SHARE = 0.06
# Over this range, against the echo, a local sound comes to stand out from the background.
FAINT_SOUND_DB, CLEAR_SOUND_DB = -20.0, -8.0


@dataclass(frozen=True)
class Call:
    mic: np.ndarray
    reference: np.ndarray
    local: list[np.ndarray]  # The voice, the sounds that stand out and the background, as they are in `mic`.
    dry_voice: np.ndarray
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


def _far_end(rng: Rng, sources: Sources, turns: list[slice], chimes: bool) -> np.ndarray:
    kind = rng.random()
    source = (
        sources.draw_music(rng)
        if kind < 0.05
        else white(rng, FRAMES)
        if kind < 0.08
        else sources.draw_voice(rng)
    )
    far = at_level(_speak(rng, source, turns), 0)
    if rng.random() < 0.4:
        far = convolve(far, effects.room(rng, sources, rng.uniform(0, 15)))
    if rng.random() < 0.5:
        far = at_level(far, 0) + noises.background(rng, FRAMES) * gain(rng.uniform(-60, -15))
    if rng.random() < 0.7:
        high_hz = rng.choice([RATE, 7000, 3800], p=[0.7, 0.18, 0.12])
        far = convolve(far, colouring(rng, 3, rng.uniform(30, 200), high_hz, rng.uniform(-1, 3)))
    far = at_level(far, 0)
    if chimes:
        turn = turns[0] if rng.random() < 0.7 else turns[rng.integers(len(turns))]
        frames = min(int(rng.uniform(0.4, 7) * RATE), FRAMES - turn.start)
        if turn == turns[0]:
            far[: turn.start + frames + int(rng.uniform(0, 2) * RATE)] *= rng.choice([0, 1e-3])
        far[turn.start : turn.start + frames] = noises.chime(rng, frames) * gain(rng.uniform(-3, 12))
    return far


def _delayed(sound: np.ndarray, delay_frames: int) -> np.ndarray:
    return np.pad(sound, (max(delay_frames, 0), FRAMES))[max(-delay_frames, 0) :][:FRAMES]


def _through_room(rng: Rng, sources: Sources, played: np.ndarray, roughness: float) -> np.ndarray:
    loudspeaker = colouring(rng, rng.uniform(1, 7), np.exp(rng.uniform(4.4, 6.8)), tilt_db=rng.uniform(-2, 3))
    direct_db, in_hall = rng.uniform(-15, 18), rng.random() < 0.07

    def echo_in_some_room() -> np.ndarray:
        room = effects.hall(rng) if in_hall else effects.room(rng, sources, direct_db)
        return convolve(played, convolve(room, loudspeaker))

    echo, change = echo_in_some_room(), rng.random() / max(roughness, 1e-9)
    if change < 0.24:  # Someone moves, or the device does.
        moving = wander(rng, FRAMES, 2.0) > rng.uniform(-2, 0.7)
        angle = np.cumsum(moving * wander(rng, FRAMES, 0.7)) / RATE * np.exp(rng.uniform(-2, 3.2))
        angle = angle.astype(np.float32)
        return echo * np.cos(angle) + echo_in_some_room() * np.sin(angle) * rng.choice([-1, 1])
    if change < 0.32:
        at = rng.integers(2 * RATE, FRAMES)
        echo[at:] = _delayed(echo_in_some_room(), int(rng.integers(60)))[at:] * gain(rng.normal(0, 4))
    elif change < 0.36:  # A second loudspeaker.
        echo += _delayed(echo_in_some_room(), int(rng.uniform(0.05, 0.7) * RATE)) * gain(rng.uniform(-16, 6))
    return echo


def _through_device(rng: Rng, far: np.ndarray, roughness: float) -> np.ndarray:
    played = far * effects.compression(rng, far) if rng.random() < 0.25 * roughness else far
    if roughness and rng.random() < 0.03:
        played = effects.coded(rng, played)
    if rng.random() < 0.55 * roughness:
        played = effects.distort(rng, played)
    if rng.random() < 0.3:
        played = soxr.resample(played, RATE, RATE * (1 + rng.normal(0, 120e-6)), "MQ")
        played = _delayed(played, 0)
    if rng.random() < 0.2 * roughness:  # The path's length changes, by up to centimetres.
        place = np.arange(FRAMES) + wander(rng, FRAMES, rng.uniform(0.3, 2)) * np.exp(rng.uniform(-2, 4))
        played = np.interp(2 * place, np.arange(2 * FRAMES), soxr.resample(played, RATE, 2 * RATE, "MQ"))
    return played


def _echo(rng: Rng, sources: Sources, far: np.ndarray, jumps: list[int], roughness: float) -> np.ndarray:
    sound = _through_room(rng, sources, _through_device(rng, far, roughness), roughness)
    delay_s = rng.uniform(*[(-0.004, 0.08), (0.02, 0.3), (0.2, 1.25)][rng.choice(3, p=[0.5, 0.38, 0.12])])
    echo = _delayed(sound, int(delay_s * RATE))
    for at in jumps:
        echo[at:] = _delayed(sound, int((delay_s + rng.uniform(0, 0.06)) * RATE))[at:]
    for _ in range(rng.poisson(0.08 + 0.12 * roughness**2)):
        delay_s = max(delay_s + rng.choice([-1, 1]) * np.exp(rng.uniform(-8, -1.4)), 0)
        at = int(rng.integers(RATE, FRAMES))
        echo[at:] = _delayed(sound, int(delay_s * RATE))[at:]
    if rng.random() < 0.04 + 0.07 * roughness:  # The volume is turned up or down, or off.
        at = int(rng.integers(RATE, FRAMES))
        echo[slice(at, None) if rng.random() < 0.5 else slice(at)] *= gain(
            rng.choice([-100, rng.uniform(-20, -3)])
        )
    if rng.random() < 0.05 * roughness:
        echo = effects.overload(rng, [echo])[0]
    return at_level(echo.astype(np.float32), 0)


def _underruns(rng: Rng, far: np.ndarray, played: np.ndarray) -> list[int]:
    """Tear the playback as a busy machine does, in place. Returns the frames at which that is announced."""
    whole, lag, announced, announced_share = played.copy(), 0, [], rng.choice([0, 0.7])
    for at in np.sort(rng.integers(RATE, FRAMES - RATE, 1 + rng.poisson(rng.choice([2, 10])))):
        hole, late = (
            int(RATE * np.exp(rng.uniform(-5.8, -2.5))),
            int(rng.choice([0, rng.uniform(0, 0.3)]) * RATE),
        )
        lag_before, lag = lag, int(rng.choice([lag, int(rng.integers(RATE // 60))]))
        played[at:] = _delayed(whole, lag)[at:]
        if late:  # Playback goes on from where it stopped, and the reference has its gap only later.
            played[at : at + hole + late] = _delayed(whole, lag_before + hole)[at : at + hole + late]
            far[at + late : at + late + hole] = 0
        played[at : at + hole] = 0
        if rng.random() < announced_share:
            announced.append(int(at + rng.uniform(-0.03, 0.06) * RATE))
    return announced


def _held_notes(rng: Rng, turns: list[slice]) -> np.ndarray:
    """Singing and humming."""
    sound = np.zeros(FRAMES, np.float32)
    for turn in turns:
        frames, pitch_hz = turn.stop - turn.start, np.exp(rng.uniform(np.log(100), np.log(450)))
        vibrato = 1 + rng.choice([0, 0.01, 0.02]) * wander(rng, frames, 0.1)
        note = _harmonics(rng, vibrato * pitch_hz)
        sound[turn] = note / note.std()
    return sound


def _sung_along(rng: Rng, sources: Sources) -> tuple[np.ndarray, np.ndarray]:
    """A guide melody over a backing track, and a singer who follows it."""
    step = int(rng.uniform(0.2, 0.9) * RATE)
    notes = np.exp(rng.uniform(4.7, 5.7)) * 2 ** (rng.integers(13, size=FRAMES // step + 1) / 12)
    pitch_hz = notes.repeat(step)[:FRAMES]
    sung_hz = np.roll(pitch_hz, int(rng.uniform(0.05, 0.35) * RATE))
    sung_hz = sung_hz * (1 + rng.uniform(0.002, 0.02) * wander(rng, FRAMES, rng.uniform(0.08, 0.3)))
    guide, sung = (at_level(_harmonics(rng, its_hz), 0) for its_hz in (pitch_hz, sung_hz))
    is_sung = np.zeros(FRAMES, np.float32)
    for turn in _turns(rng, rng.uniform(0, 6), 5, 1):
        is_sung[turn] = 1
    backing = noises.music(rng, sources, FRAMES) * gain(rng.uniform(-15, 5))
    return at_level(guide + backing, 0), sung * effects.envelope(is_sung, 0.02, 0.03)


def _harmonics(rng: Rng, pitch_hz: np.ndarray) -> np.ndarray:
    phase = (2 * np.pi * (np.cumsum(pitch_hz, dtype=float) / RATE % 1)).astype(np.float32)
    return np.sum([np.sin(number * phase) * gain(rng.normal(0, 4)) / number for number in range(1, 14)], 0)


def _short_words(rng: Rng, first_s: float) -> list[slice]:
    starts_s = first_s + np.cumsum(rng.uniform(0.8, 3, 12)) - 0.8
    return [
        slice(int(at * RATE), int((at + rng.uniform(0.2, 0.6)) * RATE))
        for at in starts_s[starts_s < SCENE_S - 1]
    ]


def _near_end(
    rng: Rng, sources: Sources, first_s: float, sung: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The voice as the microphone hears it, and dry."""
    kind = rng.random()
    turns = _turns(rng, first_s, rng.choice([2, 6, 20]), rng.choice([0.7, 2.2]))
    dry = _speak(rng, sources.draw_voice(rng), _short_words(rng, first_s) if kind > 0.85 else turns)
    if sung is not None:
        dry = sung
    elif kind < 0.025:
        dry = _held_notes(rng, turns)
    elif kind < 0.04:
        whisper = convolve(white(rng, FRAMES), colouring(rng, 5, 200, tilt_db=-3))
        dry = whisper * effects.envelope(dry, 0.01, 0.02)
    response = colouring(rng, rng.uniform(0, 4), rng.uniform(30, 250), tilt_db=rng.uniform(-2, 2))
    if rng.random() < 0.6:
        response = convolve(effects.room(rng, sources, rng.uniform(-8, 18)), response)
    return at_level(convolve(dry, response), 0), dry


def _noises(rng: Rng, sources: Sources, near_db: float, is_quiet: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sounds that stand out, and the background. Levels are relative to the echo."""
    # Real microphones are often noisier than a faint voice is loud.
    steady_db = min(rng.choice([rng.uniform(-60, -25), rng.uniform(-32, -6)]) + max(near_db, 0), near_db + 4)
    noise, sounds = noises.background(rng, FRAMES) * gain(steady_db), np.zeros(FRAMES, np.float32)
    if rng.random() < 0.3:
        noise += noises.rumble(rng, FRAMES) * gain(steady_db + rng.uniform(-5, 12))
    if rng.random() < 0.1:
        noise += noises.everyday(rng, sources, FRAMES, unbroken=True) * gain(near_db + rng.uniform(-25, 0))
    if rng.random() < 0.35:
        sounds += noises.knocks(rng, FRAMES) * gain(min(max(near_db, 0) + rng.uniform(-30, 5), near_db + 14))
    if rng.random() < 0.2:
        sounds += noises.everyday(rng, sources, FRAMES, unbroken=False) * gain(rng.uniform(-22, 6))
    if rng.random() < 0.14:
        sounds += noises.music(rng, sources, FRAMES) * gain(rng.uniform(-20, 5))
    elif rng.random() < LOUD_MUSIC_SHARE:
        sounds += noises.music(rng, sources, FRAMES) * gain(rng.uniform(*LOUD_DB))
    level_db = 20 * np.log10(effects.envelope(sounds, 0.005, 0.3) + 1e-9)
    share = np.clip(
        (np.roll(level_db, -RATE // 100) - FAINT_SOUND_DB) / (CLEAR_SOUND_DB - FAINT_SOUND_DB), 0, 1
    )
    return sounds * share, (noise + sounds * (1 - share)) * gain(-15 * is_quiet)


def _cancelled_ahead(rng: Rng, parts: list[np.ndarray], far: np.ndarray) -> list[np.ndarray]:
    """The device has a canceller of its own, with comfort noise."""
    echo, *local = parts
    linear = EchoCanceller(RATE, suppress=False)
    left = _delayed(linear.process(echo / 30, far / 30), -linear.latency_samples) * 30
    *parts, noise = effects.suppress_ahead(rng, [left, *local], echo)
    return [*parts, noise + local[-1][::-1] * gain(rng.uniform(-30, -3))]


def _through_microphone(
    rng: Rng, parts: list[np.ndarray], far: np.ndarray, roughness: float
) -> list[np.ndarray]:
    """Of the echo, the voice, the sounds and the background."""
    if rng.random() < 0.06 * roughness:
        parts = effects.overload(rng, parts)
    if rng.random() < 0.08 and parts[0].any():
        parts = _cancelled_ahead(rng, parts, far)
    elif rng.random() < 0.22 * roughness:
        parts = effects.device_gains(rng, parts)
    if rng.random() < 0.13 * roughness:
        automatic_gain = effects.compression(rng, np.sum(parts, axis=0))
        parts = [part * automatic_gain for part in parts]
    return parts


def make_call(rng: Rng, sources: Sources) -> Call:
    pushed, has_echo, chimes, is_torn = rng.random(4) < (0.06, 0.9, 0.14, 0.12)
    roughness = rng.choice(ROUGHNESSES, p=ROUGHNESS_SHARES)
    if is_torn and rng.random() < 0.5:  # A tear stands out most on a good device.
        roughness = 0.0
    first_s = rng.choice([0, rng.uniform(0, 1), rng.uniform(0, 4)])
    turns = _turns(rng, first_s, 2.5 if pushed else rng.choice([2, 5, 30]), rng.choice([0.3, 0.6, 1.5]))
    sings = not pushed and rng.random() < SINGING_ALONG_SHARE
    far, sung = _sung_along(rng, sources) if sings else (_far_end(rng, sources, turns, chimes), None)
    jumps = [turn.start for turn in turns] if pushed else []
    echo = near = dry = np.zeros(FRAMES, np.float32)
    played = far.copy()
    for turn in turns if pushed else ():  # A flush drops what the loudspeaker had yet to play.
        played[turn.stop - rng.choice([0, int(rng.integers(RATE // 16))]) : turn.stop] = 0
    torn_at = _underruns(rng, far, played) if is_torn else []
    if has_echo:
        echo = _echo(rng, sources, played, jumps, roughness)
    near_db = float(np.clip(rng.normal(-9 if chimes else -3, 10), -24, 25))
    if has_echo and rng.random() < FAINT_VOICE_SHARE:
        near_db = rng.uniform(*FAINT_VOICE_DB)
    if sings or rng.random() < LOUD_VOICE_SHARE:
        near_db = rng.uniform(-8, 12) if sings else rng.uniform(*LOUD_DB)
    if not has_echo or rng.random() < 0.88:
        at_once = rng.random() < (0.25 if has_echo and not chimes else 0.7)
        later_s = rng.uniform(1, rng.choice([6, SCENE_S - 5], p=[0.65, 0.35]))
        near, dry = _near_end(rng, sources, rng.uniform(0, first_s + 1) if at_once else later_s, sung)
        near *= gain(near_db)
    sounds, noise = _noises(rng, sources, near_db, not roughness or (chimes and rng.random() < 0.6))
    if not has_echo and rng.random() < 0.6:  # The far end is silent but for its line noise.
        far = noises.background(rng, FRAMES) * rng.choice([0, 0.02])
        if rng.random() < 0.2:
            far = far + noises.knocks(rng, FRAMES) * gain(-20)

    parts = _through_microphone(rng, [echo, near, sounds, noise], far, roughness)
    mic = np.sum(parts, axis=0)
    if roughness and rng.random() < 0.05:
        mic = effects.coded(rng, mic)
    level_db = rng.uniform(-15, 1) if rng.random() < 0.12 else rng.uniform(-42, -16)
    scale = np.float32(gain(level_db) / effects.active_rms(mic))
    local = [np.clip(part * scale, -1, 1) for part in parts[1:]]
    mic = np.tanh(mic * scale) if rng.random() < 0.1 else np.clip(mic * scale, -1, 1)
    if rng.random() < 0.3:  # A stream that opens with digital silence.
        opening = int(RATE * np.exp(rng.uniform(-4, 0.5)))
        for part in (mic, dry, *local):
            part[:opening] = 0
    reference = (far * gain(rng.uniform(-40, -16))).astype(np.float32)
    return Call(mic.astype(np.float32), reference, local, dry, jumps + torn_at)
