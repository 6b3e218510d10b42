"""Notices a reference that is the microphone itself."""

from echocfb.compiled import Floats1, Floats2, State, routine
from echocfb.compiled.lanes import LANES, load, splat, total
from echocfb.dsp.framing import BLOCK_S
from echocfb.dsp.vectors import SILENT_POWER, TINY_POWER, dot

# No loudspeaker and room leave a sound this close to what was sent, in level, shape and time.
SAME_SHARE, SAME_SMOOTHING = 0.01, BLOCK_S / 1.0


class SameSignalTest(State):
    mic_energy: float
    difference_energy: float
    is_same: bool


@routine
def compare_signals(test: SameSignalTest, mic: Floats1, reference: Floats2) -> None:
    """Follow whether a channel of the reference is the microphone."""
    mic_energy, least_energy = dot(mic, mic), 0.0
    for channel in range(len(reference)):
        energies = splat(0)
        for n in range(0, len(mic), LANES):
            difference = load(reference, (channel, n)) - load(mic, n)
            energies += difference * difference
        least_energy = min(least_energy, total(energies)) if channel else total(energies)
    if mic_energy + least_energy > SILENT_POWER * len(mic):
        test.mic_energy += SAME_SMOOTHING * (mic_energy + TINY_POWER - test.mic_energy)
        test.difference_energy += SAME_SMOOTHING * (least_energy + TINY_POWER - test.difference_energy)
        test.is_same = test.difference_energy < SAME_SHARE * test.mic_energy
