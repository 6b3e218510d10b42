"""What to do about a clear peak in the correlation: lock on, restore, relearn, slide, or nothing."""

from echocfb.alignment.interpolator import MIN_DELAY_SAMPLES
from echocfb.compiled import routine
from echocfb.engine.checkpoint import matching_delay, save_if_good
from echocfb.engine.echo_model import allowed_delay, peak_delay, recent_erle
from echocfb.engine.hypotheses import Hypotheses, running_model, slide, try_checkpoint, try_fresh
from echocfb.engine.inputs import Inputs
from echocfb.engine.leak import may_be_leak

# A peak that has outlasted every trial is one more arrival of the same echo.
CONFIRMATIONS_TO_RECENTRE = 32
SMALLEST_STEP_BLOCKS = 0.012  # About 0.1 ms. The drift tracker follows anything smaller.
FAILING_ERLE_SHARE = 0.5  # Of the checkpoint's.
NOTICEABLE_DRIFT_RATE = 3e-6


@routine
def realign(state: Hypotheses, inputs: Inputs) -> None:
    """Call before the current block is processed."""
    finder, model = inputs.finder, running_model(state)
    if finder.delay_samples < 0:  # The reference is late, and no delay can mend that.
        return
    if may_be_leak(inputs.leak, finder, state.found and peak_delay(model) >= inputs.leak.mic_first_samples):
        return
    if not state.found:
        if _trial_is_due(finder.confirmations, 2):
            try_fresh(state, inputs)
        return
    _make_room_for_drift(state)
    if state.delay_is_fixed or _restore_after_step(state, inputs):
        return
    offset_samples = finder.delay_samples - model.reference.delay_samples
    moved = abs(offset_samples - model.peak_offset_samples) > finder.same_peak_samples
    if not moved:
        save_if_good(state.checkpoint, model, finder.correlation)
    if state.awaits_arrival:
        return
    if finder.confirmations % CONFIRMATIONS_TO_RECENTRE == 0:
        _recentre(state, offset_samples)
    elif moved and _trial_is_due(finder.confirmations, 4):
        try_fresh(state, inputs)


@routine
def _trial_is_due(agreements: int, least: int) -> bool:
    """At powers of two: trials are costly, so one that keeps failing is made less and less often."""
    return agreements >= least and agreements & (agreements - 1) == 0


@routine
def _restore_after_step(state: Hypotheses, inputs: Inputs) -> bool:
    model, checkpoint = running_model(state), state.checkpoint
    if checkpoint.erle == 0 or recent_erle(model) > FAILING_ERLE_SHARE * checkpoint.erle:
        return False
    delay_samples = matching_delay(checkpoint, inputs.finder.correlation)
    smallest_step = SMALLEST_STEP_BLOCKS * len(model.pair.echo)
    if abs(delay_samples - model.reference.delay_samples) < smallest_step:
        return False
    agrees = abs(delay_samples - checkpoint.proposed_delay_samples) < smallest_step
    checkpoint.agreements = checkpoint.agreements + 1 if agrees else 1
    checkpoint.proposed_delay_samples = delay_samples
    if not _trial_is_due(checkpoint.agreements, 2):
        return False
    restored = try_checkpoint(state, inputs, delay_samples)
    if restored:
        checkpoint.agreements = 0
    return restored


@routine
def _recentre(state: Hypotheses, peak_offset_samples: float) -> None:
    """Accept an arrival as the strongest, and slide the filters if it is near their edge."""
    model, lead_samples = running_model(state), state.lead_samples
    model.peak_offset_samples, delay_samples = peak_offset_samples, model.reference.delay_samples
    centred_samples = allowed_delay(model, delay_samples + peak_offset_samples - lead_samples)
    if not -lead_samples / 2 <= centred_samples - delay_samples <= len(state.response) / 4:
        slide(state, int(centred_samples - delay_samples))


@routine
def _make_room_for_drift(state: Hypotheses) -> None:
    """A delay that is shrinking and can shrink no more borrows from the filters' lead."""
    model = running_model(state)
    spare_samples = int(min(model.peak_offset_samples, state.lead_samples) / 4)
    at_its_end = model.reference.delay_samples < MIN_DELAY_SAMPLES + 0.5
    if at_its_end and model.drift.rate < -NOTICEABLE_DRIFT_RATE and spare_samples > 0:
        slide(state, spare_samples)
