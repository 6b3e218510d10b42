"""Running measurements, for `stats` and the logs."""

import math

from echocfb.compiled import Floats1, Floats2, State, routine
from echocfb.compiled.lanes import LANES, load, maximum, minimum, splat, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, dot

ERLE_SMOOTHING = BLOCK_S / 1.0
MOMENT_SMOOTHING, SHARE_SMOOTHING = BLOCK_S / 0.05, BLOCK_S / 1.5
REMOVED_ERLE = 4.0
FULL_SCALE = 0.998
# A pause of the reference is this far under its level, for this long: longer than between two words.
PAUSE_SHARE, PAUSE_S = 1e-3, 0.75
LEVEL_SMOOTHING = BLOCK_S / 2.0
CLIPPED_SAMPLES = 3  # In one block. Fewer are peaks that merely touch full scale.


class Meters(State):
    blocks: int
    played_blocks: int
    silent_blocks: int  # In a row.
    reference_level: float  # Its energy in a block, outside the pauses.
    paused_s: float
    resumes: bool  # In this block, after a pause.
    clipped_share: float  # Of the last block.
    last_clipped_block: int  # Zero if none.
    mic_level: float  # Its energy in a block, over the last second.
    # Smoothed over playback.
    mic_energy: float
    linear_energy: float
    output_energy: float
    # Over the last moment.
    moment_mic_energy: float
    moment_output_energy: float
    is_removing: bool
    passed_share: float  # Of the recent playback, in which little was removed.


@routine
def meter_inputs(meters: Meters, mic: Floats1, reference: Floats2) -> None:
    meters.blocks += 1
    clipped = splat(0)
    for n in range(0, len(mic), LANES):
        sample = load(mic, n)
        clipped += minimum(maximum((sample * sample - FULL_SCALE**2) * 1e6, 0), 1)
    meters.clipped_share = total(clipped) / len(mic)
    if total(clipped) >= CLIPPED_SAMPLES:
        meters.last_clipped_block = meters.blocks
    energy = 0.0
    for channel in range(len(reference)):
        energy += dot(reference[channel], reference[channel])
    silent = energy < SILENT_POWER * len(mic)
    meters.silent_blocks = meters.silent_blocks + 1 if silent else 0
    meters.played_blocks += not silent
    is_paused = silent or energy < PAUSE_SHARE * meters.reference_level
    meters.resumes = meters.paused_s > PAUSE_S and not is_paused
    meters.paused_s = (meters.paused_s + BLOCK_S) * is_paused
    meters.reference_level += LEVEL_SMOOTHING * (energy - meters.reference_level) * (not is_paused)


@routine
def meter_outputs(meters: Meters, playing: float, mic: Floats1, linear: Floats1, output: Floats1) -> None:
    smoothing = ERLE_SMOOTHING * playing
    mic_energy, output_energy = dot(mic, mic) + TINY_POWER, dot(output, output) + TINY_POWER
    meters.mic_level += ERLE_SMOOTHING * (mic_energy - meters.mic_level)
    meters.mic_energy += smoothing * (mic_energy - meters.mic_energy)
    meters.linear_energy += smoothing * (dot(linear, linear) + TINY_POWER - meters.linear_energy)
    meters.output_energy += smoothing * (output_energy - meters.output_energy)
    meters.moment_mic_energy += MOMENT_SMOOTHING * (mic_energy - meters.moment_mic_energy)
    meters.moment_output_energy += MOMENT_SMOOTHING * (output_energy - meters.moment_output_energy)
    meters.is_removing = meters.moment_mic_energy > REMOVED_ERLE * meters.moment_output_energy
    passed = TINY_POWER if meters.is_removing else 1.0
    meters.passed_share += SHARE_SMOOTHING * playing * (passed - meters.passed_share)


@routine
def erle_db(meters: Meters, left_energy: float) -> float:
    """The microphone over the linear or the full output's energy."""
    return 10 * math.log10((meters.mic_energy + TINY_POWER) / (left_energy + TINY_POWER))
