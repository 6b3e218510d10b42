"""Keeps the room's background steady while the gains come and go.

Where the echo covers it, comfort noise takes its place. Under a loud echo the background cannot be
told from the echo's last traces, so a noisy one is held lower: by one amount, in talk and in pauses
alike, until the far end has been silent for a long time.
"""

import math
import random
from functools import cache

import numpy as np

from echocfb.compiled import Floats1, Floats2, State, aligned, routine, zeros
from echocfb.compiled.lanes import (
    LANES,
    load,
    load_complex,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_complex,
    total,
)
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.noise_floor import SETTLING_BLOCKS, NoiseFloor, follow_noise
from echocfb.dsp.vectors import TINY_POWER, dot, fill
from echocfb.suppression.bands import BANDED_BINS, BANDS, to_bands
from echocfb.suppression.echo_gate import EchoGate
from echocfb.suppression.powers import ERROR, MIC, Powers
from echocfb.suppression.voice import Voice

SMOOTHING, WINDOW_BLOCKS = 0.1, 192
MEAN_OVER_LEAST = 2.3  # Of white noise, with that smoothing and window.
# Many microphones open with spells under -90 dBFS. Taken for the background, one would hold the comfort
# noise down until it had left the window, and so would the fade-in after it. Later, silence is a noise gate.
OPENING_POWER, OPENING_BLOCKS, FADE_IN_BLOCKS = 1e-9, round(1.5 / BLOCK_S), 12
# Comfort noise rises by 8 dB a second, from no further under the background than can be heard.
SWELL, SWELL_FROM_SHARE = 10 ** (8 * BLOCK_S / 10), 1e-4
# A sound that goes on, such as a held note, must not sink into a background that is held lower.
HELD_SWELL = 10 ** (0.3 * BLOCK_S / 10)
# A first estimate made during playback may be all echo. After a silent opening it most likely is.
DOUBTED_SHARE = 0.03
# Echo and voices raise the estimate, which is heard if the background is never lowered. So once comfort
# noise has had the time to swell, it does so again only while the background is heard alone.
SWOLLEN_BLOCKS, ALONE_S, ALONE_VOICE = round(8 / BLOCK_S), 0.75, 0.2
# Under unbroken playback the floor is what the filters leave of it. It counts as the room's only within this
# of the microphone's quietest moment: comfort noise sinks to that, and a floor further under it is doubted.
# The lowest bins are left out, since rumble has quiet moments by chance.
HEARD_POWER, MIC_SMOOTHING = 2.0, BLOCK_S / 0.025
UNHEARD_POWER = 1e30  # Over any microphone's.
NOISE_TABLE_BINS = 4096
# Powers up to this many times the background count as background; comfort noise stays within as
# many times of what is there.
BACKGROUND_SPREAD = 5.0
BAND_SPREAD = 3.0  # A band's power seldom passes its mean by more.

# At full strength the background is held this far under the echo, but lowered by no more than this.
# Lowering it further would make the noise that passes under a voice stand out.
UNDER_ECHO_DB, MOST_LOWERED_DB = 104.0, 32.0
# An echo this far under the background is hidden by it, and is no reason to lower it.
HIDDEN_ECHO_DB, LOWERED_PER_DB = 15.0, 2.0
ECHO_SMOOTHING = BLOCK_S / 3.0
FALL_DB, RISE_DB, RETURN_DB = 16 * BLOCK_S, 1 * BLOCK_S, 8 * BLOCK_S
HOLD_S = 30.0


@cache
def _phasors(bins: int) -> Floats2:
    # The standard library's generator is imported in a tenth of the time of numpy's.
    draw = random.Random(0).random
    phases = 2 * np.pi * np.array([draw() for _ in range(NOISE_TABLE_BINS + bins)])
    return aligned([np.cos(phases), np.sin(phases)])


class Background(State):
    noise: NoiseFloor
    blocks: int
    open_blocks: int
    sounding_blocks: int  # Since the microphone was last silent.
    comfort_powers: Floats1  # Before lowering.
    noise_loss: float
    strength: float
    doubted_strength: float  # If more. For files, which keep only a background that is surely the room's.
    mic_blocks: int  # Since the last restart, whose empty frames are no quiet moment.
    mic_level: float  # A logarithm, which falls into short pauses too.
    quietest_power: float
    echo_energy: float
    echo_weight: float  # Of all that `echo_energy` has averaged so far.
    quiet_s: float
    alone_s: float
    lowered_db: float
    doubted_db: float  # How far a background in doubt is lowered.
    kept: float  # A gain.
    band_gains: Floats1  # For what the network calls background.
    phasors: Floats2  # Random phases, read from a new place in every block.
    random: int

    def __init__(self, bins: int, strength: float, noise_loss: float) -> None:
        self.noise = NoiseFloor(bins, SMOOTHING, WINDOW_BLOCKS)
        self.comfort_powers, self.band_gains = zeros(max(bins, BANDED_BINS)), zeros(BANDS)
        self.strength, self.noise_loss = strength, noise_loss
        self.kept, self.quietest_power = 1.0, UNHEARD_POWER
        self.phasors = _phasors(bins)


@routine
def _sum(powers: Floats1, start: int, stop: int) -> float:
    sums = splat(TINY_POWER)
    for k in range(start, stop, LANES):
        sums += load(powers, k)
    return total(sums)


@routine
def _follow_mic(state: Background, power: float, least_power: float) -> float:
    """Returns the smoothed power. The quietest so far is raised to `least_power`."""
    state.mic_blocks += 1
    is_open = min(state.open_blocks, state.sounding_blocks, state.mic_blocks) > FADE_IN_BLOCKS
    state.mic_level += (MIC_SMOOTHING if is_open else 1.0) * (math.log(power) - state.mic_level)
    power = math.exp(state.mic_level)
    if is_open:
        state.quietest_power = min(max(state.quietest_power, least_power), power)
    return power


@routine
def _wanted_db(strength: float, under_echo_db: float) -> float:
    wanted_db = min(UNDER_ECHO_DB * strength - under_echo_db, MOST_LOWERED_DB * strength)
    return max(min(wanted_db, LOWERED_PER_DB * (under_echo_db + HIDDEN_ECHO_DB)), 0.0)


@routine
def _follow_noise(
    state: Background, mic: Floats1, powers: Powers, playing: bool, swell: float, is_covered: bool
) -> None:
    state.blocks += 1
    energy = dot(mic, mic)
    state.sounding_blocks = state.sounding_blocks + 1 if energy > 0 else 0
    is_opening = state.blocks < OPENING_BLOCKS and energy < OPENING_POWER * len(mic)
    state.open_blocks = 0 if is_opening else state.open_blocks + 1
    if state.open_blocks <= FADE_IN_BLOCKS:
        state.noise.blocks = 0
    follow_noise(state.noise, powers.bins[ERROR], TINY_POWER)
    is_new = state.noise.blocks <= SETTLING_BLOCKS
    doubted_share = DOUBTED_SHARE if state.open_blocks + SETTLING_BLOCKS > state.blocks else SWELL_FROM_SHARE
    for k in range(0, len(state.noise.least), LANES):
        background = load(state.noise.least, k) * MEAN_OVER_LEAST
        first = background * (doubted_share if playing else 1.0)
        comfort = load(state.comfort_powers, k)
        swollen = comfort * swell
        if is_covered and swell > 1:  # Only the bins in which little else is heard.
            heard = maximum(load(powers.bins, (MIC, k)), comfort) + TINY_POWER
            swollen = comfort + (swollen - comfort) * (comfort / heard)
        elif not is_covered:
            swollen = maximum(swollen, background * SWELL_FROM_SHARE)
        store(state.comfort_powers, k, first if is_new else minimum(background, swollen))


@routine
def follow_background(
    state: Background,
    mic: Floats1,
    powers: Powers,
    gate: EchoGate,
    playing: bool,
    echo_power: float,
    voice: Voice,
) -> None:
    state.alone_s = 0.0 if playing or voice.presence > ALONE_VOICE else state.alone_s + BLOCK_S
    is_alone = state.alone_s > ALONE_S
    is_covered = state.strength == 0 and state.sounding_blocks > SWOLLEN_BLOCKS and not is_alone
    swell = HELD_SWELL if is_covered or (gate.echo_free > 0 and state.lowered_db > 0) else SWELL
    bins = powers.spectrum.shape[1]
    if state.strength == 0 and _sum(state.comfort_powers, LANES, bins) > HEARD_POWER * state.quietest_power:
        swell = 1 / SWELL
    _follow_noise(state, mic, powers, playing, swell, is_covered)
    floor = MEAN_OVER_LEAST * _sum(state.noise.least, LANES, bins)
    mic_power = _follow_mic(state, _sum(powers.bins[MIC], LANES, bins), floor if is_alone else 0.0)
    state.quiet_s = 0.0 if playing else state.quiet_s + BLOCK_S
    if playing:
        noise = MEAN_OVER_LEAST * _sum(state.noise.least, 0, len(state.noise.least))
        state.echo_weight += ECHO_SMOOTHING * (1 - state.echo_weight)
        state.echo_energy += ECHO_SMOOTHING / state.echo_weight * (echo_power - state.echo_energy)
        under_echo_db = 10 * math.log10(state.echo_energy / noise)
        wanted_db, rise_db = _wanted_db(state.strength, under_echo_db), RISE_DB
        if state.doubted_strength > state.strength:
            state.doubted_db = _wanted_db(state.doubted_strength, under_echo_db)
            unheard_db = 10 * math.log10(min(state.quietest_power, mic_power) / (HEARD_POWER * floor))
            doubt_db = LOWERED_PER_DB * unheard_db
            wanted_db = max(wanted_db, min(doubt_db, state.doubted_db))
            rise_db = RETURN_DB if doubt_db < state.lowered_db else RISE_DB
        state.lowered_db = min(max(wanted_db, state.lowered_db - rise_db), state.lowered_db + FALL_DB)
    elif not gate.echo_expected or state.strength == 0:
        state.lowered_db = max(state.lowered_db - RETURN_DB, 0.0)
    elif state.quiet_s > HOLD_S:
        state.lowered_db = max(state.lowered_db - RISE_DB, 0.0)
    # Under a faint voice it is in doubt too: the echo that would pass for it costs words.
    faint_db = state.doubted_db * min(2 * voice.faintness, 1.0) * (1 - gate.echo_free)
    state.kept = math.exp(-max(state.lowered_db, faint_db) * math.log(10) / 20)


@routine
def find_background_gains(state: Background, error: Floats1, echo: Floats1) -> None:
    """From the bands' powers. What a file passes over its room tone must be more than the echo explains.

    An echo's steady leftovers, such as its hum, sound like background. A stream holds all of that lower.
    """
    if state.doubted_strength <= state.strength:
        fill(state.band_gains, state.kept)
        return
    to_bands(state.comfort_powers, 0, state.band_gains)
    for b in range(0, BANDS, LANES):
        left = load(error, b) + TINY_POWER
        room = maximum(load(state.band_gains, b) * BAND_SPREAD, left - load(echo, b) * BAND_SPREAD)
        store(state.band_gains, b, minimum(room / left, state.kept))


@routine
def apply_gains(
    state: Background,
    gains: Floats1,
    echo_free: float,
    comfort_share: float,
    powers: Floats1,
    spectrum: Floats2,
) -> None:
    """Scale a spectrum and fill it up. With `echo_free`, `gains` rise to spare all but the background."""
    kept, noise = state.kept, state.noise
    state.random = (state.random * 1103515245 + 12345) & 0x7FFFFFFF
    offset = (state.random >> 12) % NOISE_TABLE_BINS
    for k in range(0, len(noise.least) if echo_free else 0, LANES):
        excess = (load(noise.smoothed, k) + load(powers, k)) / load(state.comfort_powers, k)
        # A bin counts as a sound only if its neighbourhood does too. Lone bins would twitter.
        sound = maximum(1 - BACKGROUND_SPREAD / excess, 0) * max(
            1 - BACKGROUND_SPREAD * LANES / total(excess), 0
        )
        store(gains, k, maximum(load(gains, k), (kept + sqrt(sound) * (1 - kept)) * echo_free))
    for k in range(0, len(noise.least), LANES):
        gain, power = load(gains, k), load(powers, k)
        comfort_power = minimum(load(state.comfort_powers, k), power * BACKGROUND_SPREAD) * comfort_share
        missing = maximum(kept * kept - gain * gain, 0) * comfort_power
        # Under unbroken speech the background is overestimated. Never put back more than was taken.
        share = min(total(maximum(1 - gain * gain, 0) * power) / (total(missing) + TINY_POWER), 1.0)
        comfort = load_complex(state.phasors, offset + k) * sqrt(missing * (share * state.noise_loss))
        store_complex(spectrum, k, load_complex(spectrum, k) * gain + comfort)
