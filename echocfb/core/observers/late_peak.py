"""Measures the engine's early peak: how long it has sounded, and whether its path carries all playback.

A loudspeaker plays everything that it is sent, and a local voice only adds to that. So wherever the reference
is loud, its echo is too. A reference that holds a copy of the local voice beside the far one fails that test
in every gap of the local voice, even while both talk and neither side predicts the other.
"""

from echocfb.alignment.correlation import BINS, FIRST_BIN, MAX_LATE_MS
from echocfb.alignment.delay_estimator import DelayEstimator
from echocfb.compiled import Floats1, Floats2, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, load_complex, maximum, power, splat, store, total
from echocfb.dsp.framing import BLOCK_S, Framing
from echocfb.dsp.vectors import TINY_POWER, fill
from echocfb.engine.signals import Signals

KEPT = 1 - BLOCK_S / 3.0  # Per block.
SPREAD = 8.0  # A room makes a bin of the echo this many times fainter than usual, now and then.
# Of the reference's energy. Rooms leave up to 0.025, and a copy beside a far voice 0.1 or more.
MOST_UNHEARD_SHARE = 0.05
SHORTEST_S = 0.5


class LatePeak(State):
    mic_powers: Floats2  # (block, bin), a ring
    blocks: int
    delay_samples: float
    sounded_s: float
    # Fading sums since the peak came.
    mic_energies: Floats1
    reference_energies: Floats1
    reference_energy: float
    unheard_energy: float

    def __init__(self, framing: Framing) -> None:
        self.mic_powers = zeros(framing.blocks(MAX_LATE_MS) + 3, BINS)
        self.mic_energies, self.reference_energies = zeros(BINS), zeros(BINS)


@routine
def measure_peak(peak: LatePeak, estimator: DelayEstimator, signals: Signals) -> None:
    early, ring, block = estimator.early, peak.mic_powers, estimator.correlation.block_samples
    peak.blocks += 1
    for k in range(0, BINS, LANES):
        powers = power(load_complex(signals.mic_spectrum, (0, FIRST_BIN + k)))
        store(ring, (peak.blocks % len(ring), k), powers + TINY_POWER)
    if early.confirmations == 0:
        return
    if abs(early.delay_samples - peak.delay_samples) > block:  # Nearer, it is a reflection of the same sound.
        forget_peak(peak)
    peak.delay_samples = early.delay_samples
    peak.sounded_s += BLOCK_S * early.is_growing
    age, played, unheard = min(round(-early.delay_samples / block), len(ring) - 2), splat(0), splat(0)
    for k in range(0, BINS, LANES):
        mic = splat(TINY_POWER)
        for near in range(age - 1, age + 2):
            mic = maximum(mic, load(ring, ((peak.blocks - max(near, 0)) % len(ring), k)))
        reference = power(load_complex(signals.analysis.spectra, (early.channel, FIRST_BIN + k))) + TINY_POWER
        mic_energies = load(peak.mic_energies, k) * KEPT + mic
        reference_energies = load(peak.reference_energies, k) * KEPT + reference
        store(peak.mic_energies, k, mic_energies)
        store(peak.reference_energies, k, reference_energies)
        played += reference
        unheard += maximum(reference - reference_energies * (mic / mic_energies) * SPREAD, 0)
    peak.reference_energy = peak.reference_energy * KEPT + total(played)
    peak.unheard_energy = peak.unheard_energy * KEPT + total(unheard) + TINY_POWER


@routine
def forget_peak(peak: LatePeak) -> None:
    peak.sounded_s = peak.reference_energy = peak.unheard_energy = 0.0
    fill(peak.mic_energies, 0.0)
    fill(peak.reference_energies, 0.0)


@routine
def carries_all(peak: LatePeak) -> bool:
    return peak.sounded_s > SHORTEST_S and peak.unheard_energy < MOST_UNHEARD_SHARE * peak.reference_energy
