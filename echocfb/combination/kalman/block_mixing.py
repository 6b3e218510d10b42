"""The supervisor run over a block whose component outputs are already known.

It updates and mixes at every sample, as `supervise` does. Only the two slow parts, the division by
the error's power and the activation function, are done once for each run of 16 samples; within a run
the weight follows the activation's tangent.
"""

import numpy as np

from echocfb.combination.supervisor import SupervisorState, move_to
from echocfb.compiled import Floats1, routine
from echocfb.compiled.lanes import LANES, load, total
from echocfb.dsp.vectors import TINY_POWER

# How far `a` may move in a run. Within this, the logistic function's tangent stays between 0 and 1.
MAX_MOVE = 1.0


@routine
def mix_block(
    supervisor: SupervisorState, mic: Floats1, fast: Floats1, slow: Floats1, mixed: Floats1
) -> float:
    """Mix two echo estimates into `mixed`. Returns the fast one's mean weight."""
    kept = (1 - supervisor.smoothing) ** LANES
    weight_sum = 0.0
    for start in range(0, len(mixed), LANES):
        weight, slope, gain = np.float32(supervisor.weight), np.float32(supervisor.slope), supervisor.step
        if supervisor.normalized:
            errors = load(mic, start) - load(slow, start) - (load(fast, start) - load(slow, start)) * weight
            run_power = total(errors * errors) / LANES + TINY_POWER
            supervisor.error_power = kept * supervisor.error_power + (1 - kept) * run_power
            gain /= supervisor.error_power + supervisor.epsilon
        step, move = np.float32(gain * slope), np.float32(0)
        least = np.float32(max(supervisor.lowest - supervisor.a, -MAX_MOVE))
        most = np.float32(min(supervisor.highest - supervisor.a, MAX_MOVE))
        for lane in range(LANES):
            n = np.uint64(start + lane)
            difference = fast[n] - slow[n]
            at_start = slow[n] + weight * difference
            mixed[n] = at_start + move * (slope * difference)
            # move += step * (mic - mixed) * difference, arranged so that only one product waits for `move`.
            pull = step * difference
            move = move * (np.float32(1) - pull * slope * difference) + pull * (mic[n] - at_start)
            move = move if move > least else least
            move = move if move < most else most
        move_to(supervisor, supervisor.a + float(move))
        weight_sum += supervisor.weight
    return weight_sum * LANES / len(mixed)
