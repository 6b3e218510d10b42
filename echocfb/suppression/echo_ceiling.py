"""The most echo that each band can hold. Under a loud local sound, no more than that is taken from it.

Two things would take more. The gains do, which are strict and hold a steady sound lower. And the filters
do: a loud sound pulls them off the path, and their estimate grows far beyond the echo. So the ceiling
follows the echo only while subtracting proves the estimate right, and is held in between.

Where the echo is a large part of the microphone, it may have outgrown any ceiling, and none is applied.
"""

import math

from echocfb.compiled import Floats1, State, routine, zeros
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
from echocfb.dsp.vectors import TINY_POWER, sigmoid
from echocfb.suppression.bands import BAND_BINS, BANDED_BINS, BANDS, mean_power, to_bins
from echocfb.suppression.network import BACKGROUND, SOUNDS, VOICE
from echocfb.suppression.powers import ERROR, ESTIMATE, MIC, Powers

SMOOTHING = BLOCK_S / 0.5
PROVING_SHARE = 0.5  # Filters that leave less than this of the microphone's power are on the path.
# The force outlasts a sound. Filters that now leave less than this took only echo, and give less of it back.
ONLY_ECHO_SHARE = 0.05
RELEASE = BLOCK_S / 1.0  # While something plays.
UNPROVEN_RISE = 10 ** (0.5 * BLOCK_S / 10)  # 0.5 dB a second, so that no ceiling stays wrong for ever.
SPREAD_SHARE = 0.2  # Of the bands' mean. Distortion puts echo where the filters expect none.
# The ceiling is one of peaks. An estimate gone astray would sit at it throughout, and so would music's gains.
ESTIMATE_SHARE, MUSIC_SHARE = 0.3, 0.2
# The ceiling comes into force as the linear output rises this far over the echo.
FORCE_FROM_DB, FULL_FORCE_DB = 6.0, 12.0
VOICE_DB = 12.0  # This much later under a voice: the network knows voices best, and echo beside one is heard.
# Music is any sound but a voice that has kept the ceiling in force for this share of the last loud moments.
MUSIC_FROM_SHARE, FULL_MUSIC_SHARE, MUSIC_RISE, MUSIC_FALL = 0.4, 0.7, BLOCK_S / 0.5, BLOCK_S / 0.1
PAUSE_SHARE = 0.03  # Of the microphone's level.
LEAST_SHARE = 1e-4  # Keeps the arithmetic clear of denormals.


class EchoCeiling(State):
    echo: Floats1  # By band: the estimate, and what the network is sure that the filters left.
    peaks: Floats1  # Of that.
    echo_power: float  # Over all bins, with the whole estimate.
    mic_energy: float
    error_energy: float
    echo_energy: float
    was_proven: bool
    force: float  # From 0 to 1.
    sound_share: float
    music: float  # From 0 to 1. It outlasts pauses.
    sounding_music: float  # This does not, since the echo is heard in them.
    given_back: Floats1  # The share of the estimate, by band.
    given_back_by_bin: Floats1

    def __init__(self) -> None:
        self.echo, self.peaks = zeros(BANDS), zeros(BANDS)
        self.given_back, self.given_back_by_bin = zeros(BANDS), zeros(BANDED_BINS)


@routine
def follow_echo(state: EchoCeiling, powers: Powers, logits: Floats1, playing: float, voice: float) -> None:
    """`playing` and `voice` go from 0 to 1."""
    mic, error = mean_power(powers.bands[MIC]), mean_power(powers.bands[ERROR])
    state.mic_energy += SMOOTHING * (mic - state.mic_energy)
    state.error_energy += SMOOTHING * (error - state.error_energy)
    is_proven = state.error_energy < PROVING_SHARE * state.mic_energy and error < PROVING_SHARE * mic
    state.was_proven = state.was_proven or is_proven
    is_held = state.was_proven and not is_proven
    sums, music = splat(0), state.sounding_music
    for b in range(0, BANDS, LANES):
        share = 1 - sigmoid(load(logits, VOICE * BANDS + b))
        share *= 1 - sigmoid(load(logits, SOUNDS * BANDS + b))
        share *= 1 - sigmoid(load(logits, BACKGROUND * BANDS + b))
        share = maximum(share * share, LEAST_SHARE)  # To the fourth power, its doubts count for little.
        left = load(powers.bands, (ERROR, b)) * (share * share) + TINY_POWER
        estimate, peak = load(powers.bands, (ESTIMATE, b)), load(state.peaks, b)
        echo = estimate + left
        if is_held:
            peak = maximum(peak, minimum(echo, peak * UNPROVEN_RISE))
        else:
            peak = maximum(echo, peak * (1 - RELEASE * playing))
        store(state.peaks, b, peak)
        sums += echo * load(BAND_BINS, b)
        # Under music, an estimate past the peak has gone astray, and must not lift the ceiling.
        store(state.echo, b, left + estimate * (1 - music) + minimum(estimate, peak) * music)
    state.echo_power = total(sums)
    state.echo_energy += SMOOTHING * (mean_power(state.echo) - state.echo_energy)
    over_db = 10 * math.log10(state.error_energy / state.echo_energy) - VOICE_DB * voice
    state.force = min(max((over_db - FORCE_FROM_DB) / (FULL_FORCE_DB - FORCE_FROM_DB), 0.0), 1.0)
    loudness = mic / (mic + PAUSE_SHARE * powers.mic_level)
    change = state.force * (1 - voice * voice) - state.sound_share
    state.sound_share += (MUSIC_RISE if change > 0 else MUSIC_FALL) * loudness**2 * change + TINY_POWER
    lasting = (state.sound_share - MUSIC_FROM_SHARE) / (FULL_MUSIC_SHARE - MUSIC_FROM_SHARE)
    state.music = min(max(lasting, 0.0), 1.0)
    state.sounding_music = state.music * min(2 * loudness, 1.0)


@routine
def limit_removal(state: EchoCeiling, powers: Powers, band_gains: Floats1) -> None:
    """Raise the gains, and give `powers.error` back what the filters took beyond the ceiling."""
    if state.force == 0:
        return
    spread = SPREAD_SHARE * mean_power(state.peaks)
    only_echo = ONLY_ECHO_SHARE * mean_power(powers.bands[MIC]) + TINY_POWER
    giving = state.force * min(mean_power(powers.bands[ERROR]) / only_echo, 1.0)
    gain_share = 1 - (1 - MUSIC_SHARE) * state.sounding_music
    for b in range(0, BANDS, LANES):
        peak, gain = load(state.peaks, b), load(band_gains, b)
        ceiling = (peak + spread) * gain_share
        least_gain = 1 - ceiling / maximum(load(powers.bands, (ERROR, b)), ceiling)
        store(band_gains, b, gain + maximum(least_gain - gain, 0) * state.force)
        allowed = (peak + spread) * ESTIMATE_SHARE
        subtracted = sqrt(allowed / maximum(load(powers.bands, (ESTIMATE, b)), allowed))
        store(state.given_back, b, (1 - subtracted) * giving)
    to_bins(state.given_back, state.given_back_by_bin)
    for k in range(0, powers.spectrum.shape[1], LANES):
        left = load_complex(powers.error, k)
        estimate = load_complex(powers.spectrum, k) - left
        store_complex(powers.error, k, left + estimate * load(state.given_back_by_bin, k))
