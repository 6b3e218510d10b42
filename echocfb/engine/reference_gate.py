"""Takes the local voice out of the reference, so that every later stage sees an ordinary call."""

from echocfb.compiled import Floats1, State, routine
from echocfb.compiled.lanes import LANES, load, store
from echocfb.dsp.framing import Framing
from echocfb.dsp.history import overwrite
from echocfb.dsp.windows import quick_ramp
from echocfb.engine.control.states import Controller
from echocfb.engine.observers.crosstalk import CrosstalkDetector
from echocfb.engine.reference_analysis import analyse_reference
from echocfb.engine.signals import Signals


class ReferenceGate(State):
    ramp: Floats1
    gain: float
    subtracted_share: float

    def __init__(self, framing: Framing) -> None:
        self.ramp, self.gain = quick_ramp(framing.block_samples), 1.0


@routine
def pass_reference(
    gate: ReferenceGate, signals: Signals, detector: CrosstalkDetector, orders: Controller
) -> None:
    """Mute the newest block, subtract the crosstalk from it or leave it alone. Then analyse it."""
    reference, gain, share = (
        signals.reference_block,
        1.0 - orders.mutes_reference,
        1.0 * orders.subtracts_crosstalk,
    )
    is_gated = min(gain, gate.gain) < 1 or max(share, gate.subtracted_share) > 0
    for channel in range(len(reference) if is_gated else 0):
        estimate = detector.backward.channels[channel].estimate
        for n in range(0, len(estimate), LANES):
            ramp = load(gate.ramp, n)
            voice = load(estimate, n) * (ramp * (share - gate.subtracted_share) + gate.subtracted_share)
            kept = (load(reference, (channel, n)) - voice) * (ramp * (gain - gate.gain) + gate.gain)
            store(reference, (channel, n), kept)
        overwrite(signals.reference, channel, reference[channel], 0)
    gate.gain, gate.subtracted_share = gain, share
    searched = detector.reference if orders.searches_past_gate else signals.reference
    analyse_reference(signals.analysis, signals.reference, searched, is_gated)
