"""The paper's combination: LMS or NLMS filters that adapt, and are mixed, at every sample.

`cancel_sample` follows the paper's order of operations. More than two filters form a chain:
supervisor n mixes filter n with the combination of all the slower ones.
"""

import numpy as np

from echocfb.combination.checks import check_count, check_steps
from echocfb.combination.per_sample.delay_line import Doubles, push
from echocfb.combination.per_sample.filter_bank import (
    FilterBank,
    adapt,
    blend,
    clear,
    copy_filter,
    filter_newest,
    move_taps_earlier,
    open_for_change,
)
from echocfb.combination.per_sample.guard import Guard, is_disturbed, never_louder
from echocfb.combination.rules import VariableStep, resolve_rule
from echocfb.combination.supervisor import SupervisorState, make_supervisor, supervise
from echocfb.combination.topology import (
    FEEDBACK,
    HANDOVER,
    LEAKAGE,
    LEAKAGE_SHARE,
    TRANSFER_WEIGHT,
    topology_code,
)
from echocfb.compiled import State, routine
from echocfb.errors import EchoCfbError

MAX_COMPONENTS = 16
# The default cycle is as long as the filters, and at least this. In less time, long filters do not
# move far enough apart for the supervisor to tell which is better.
MIN_DEFAULT_CYCLE_SAMPLES = 100
# As shares of 1 / |u|^2: of the current regressor for nlms, of the loudest so far for lms.
DEFAULT_STEPS = (0.6, 0.2)

# Default lms steps start out fit for a reference of -30 dBFS. Fitting them to a fainter opening,
# such as dither, would let the local voice throw the filters far off.
_ASSUMED_REFERENCE_POWER = 1e-3
# The usual NLMS regularisation, at the power of 16-bit rounding noise.
_REGULARISATION_POWER = 1e-10
# An unstable lms filter starts again from zero at this error, before it can overflow float32.
_DIVERGED_ERROR = 1e9
# Smaller errors change nothing, or a silent microphone would shrink the taps into denormals.
_NEGLIGIBLE_ERROR = 1e-15


class TransversalCombination(State):
    bank: FilterBank
    supervisors: list[SupervisorState]
    steps: Doubles
    normalized: bool
    loudest_energy: float  # Divides the default lms steps. Zero if the user chose them.
    topology: int
    cycle_samples: int
    cycle_phase: int
    guarded: bool
    guard: Guard

    # Kwong and Johnston's rule, used if its gain is not zero. It runs one filter.
    variable_step: float
    variable_step_memory: float
    variable_step_gain: float

    # At the latest sample.
    errors: Doubles  # Of each filter, before any feedback.
    mixing_weight: float  # Of the fastest filter.
    equivalent_step: float

    # Sums since the start.
    samples: int
    disturbed_samples: int
    restarts: int
    error_energies: Doubles
    mixing_weight_sum: float
    equivalent_step_sum: float


def make_transversal(
    *,
    components: str,
    taps: int,
    reference_channels: int,
    sample_rate: int,
    topology: str | None = None,
    supervisor: object = None,
    steps: object = None,
    cycle_samples: int | None = None,
) -> TransversalCombination:
    """Check the settings and build a combination whose filters are all zero."""
    if components not in ("lms", "nlms"):
        raise EchoCfbError(f"per-sample components are 'lms' or 'nlms', not {components!r}")
    normalized = components == "nlms"
    sizes = DEFAULT_STEPS if steps is None else check_steps(steps)
    if len(sizes) > MAX_COMPONENTS:
        raise EchoCfbError(f"at most {MAX_COMPONENTS} filters can be combined, not {len(sizes)}")
    if normalized and sizes[0] >= 2:
        raise EchoCfbError(f"step {sizes[0]:g} is unstable: nlms needs steps below 2")
    rule = resolve_rule(supervisor)
    if isinstance(rule, VariableStep) and (normalized or len(sizes) != 2):
        raise EchoCfbError("the vss rule needs components='lms' and two steps, its largest and its smallest")

    count = 1 if isinstance(rule, VariableStep) else len(sizes)
    bank = FilterBank(count, check_count("taps", taps), reference_channels)
    default_cycle = max(MIN_DEFAULT_CYCLE_SAMPLES, bank.line.length)
    cycle = default_cycle if cycle_samples is None else check_count("cycle_samples", cycle_samples)
    state = TransversalCombination(
        bank=bank,
        supervisors=[make_supervisor(rule) for _ in range(count - 1)],
        steps=np.array(sizes),
        normalized=normalized,
        topology=topology_code("feedback" if topology is None else topology),
        cycle_samples=min(cycle, np.iinfo(np.int64).max),
        guarded=normalized and count > 1,
        guard=Guard(bank, sample_rate),
        errors=np.zeros(count),
        error_energies=np.zeros(count),
        mixing_weight=0.5 if count > 1 else 1.0,
    )
    if steps is None and not normalized:
        state.loudest_energy = bank.line.length * _ASSUMED_REFERENCE_POWER
    if isinstance(rule, VariableStep):
        state.variable_step = np.inf
        state.variable_step_memory, state.variable_step_gain = rule.memory, rule.gain
    return state


@routine
def cancel_samples(
    state: TransversalCombination,
    mic: np.ndarray,
    reference: np.ndarray,
    error: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `error[start:stop]`. The reference is (channels, samples)."""
    for sample in range(start, stop):
        push(state.bank.line, reference, sample)
        error[sample] = cancel_sample(state, np.float64(mic[sample]))


@routine
def realign(state: TransversalCombination, shift_samples: int, history: np.ndarray) -> None:
    """Follow a bulk delay that grew by `shift_samples`.

    `history` is (channels, samples): at least the last `taps` newly aligned samples, oldest first.
    """
    move_taps_earlier(state.bank, shift_samples)
    for sample in range(history.shape[1]):
        push(state.bank.line, history, sample)
    # A filter on trial was frozen at the old alignment.
    state.guard.trial.error_energy = np.inf


@routine
def cancel_sample(state: TransversalCombination, mic: float) -> float:
    """Filter, mix and adapt once, with the regressor already in the delay line. Returns the error."""
    bank = state.bank
    filter_newest(bank)
    if not abs(mic - bank.outputs[0]) + abs(mic - bank.outputs[bank.count - 1]) < _DIVERGED_ERROR:
        clear(bank)
        state.restarts += 1
    disturbed = state.guarded and is_disturbed(state.guard, bank, mic)
    for row in range(bank.count):
        state.errors[row] = mic - bank.outputs[row]
        state.error_energies[row] += state.errors[row] ** 2

    cycle_starts = state.cycle_phase == 0
    state.cycle_phase = 0 if state.cycle_phase + 1 == state.cycle_samples else state.cycle_phase + 1
    scale = _step_scale(state)
    if state.variable_step_gain:
        error = _adapt_with_variable_step(state, scale)
    elif disturbed:
        error = _adapt_apart(state, scale)
    else:
        error = _combine(state, scale, cycle_starts)

    state.samples += 1
    state.mixing_weight_sum += state.mixing_weight
    state.equivalent_step_sum += state.equivalent_step
    return never_louder(state.guard, mic, error) if state.guarded else error


@routine
def _combine(state: TransversalCombination, scale: float, cycle_starts: bool) -> float:
    bank, slowest = state.bank, state.bank.count - 1
    feeding_back = cycle_starts and state.topology == FEEDBACK
    if feeding_back:
        open_for_change(bank)
    error, step = state.errors[slowest], state.steps[slowest]
    for row in range(slowest - 1, -1, -1):
        supervisor = state.supervisors[row]
        weight = supervisor.weight  # The last sample's: it mixes both the output and the feedback.
        output_difference = error - state.errors[row]
        error -= weight * output_difference
        step += weight * (state.steps[row] - step)
        if feeding_back:
            blend(bank, slowest, row, weight)
        supervise(supervisor, error, output_difference)
        state.mixing_weight = weight
    state.equivalent_step = step if state.normalized else step * scale

    transferring = state.topology == LEAKAGE or (cycle_starts and state.topology == HANDOVER)
    preferred = _preferred_filter(state) if transferring else slowest
    if preferred < slowest:
        open_for_change(bank)
    for row in range(bank.count):
        if feeding_back and row < slowest:
            copy_filter(bank, row, slowest)
        _adapt(bank, row, state.steps[row] * scale, error if feeding_back else state.errors[row])
    for slower in range(preferred + 1, bank.count):
        if state.topology == HANDOVER:
            copy_filter(bank, slower, preferred)
        else:  # The paper leaks the fast filter as it was before this sample's update.
            blend(bank, slower, preferred, LEAKAGE_SHARE)
            _adapt(bank, slower, (1 - LEAKAGE_SHARE) * state.steps[slower] * scale, state.errors[slower])
    return error


@routine
def _preferred_filter(state: TransversalCombination) -> int:
    """The fastest that its supervisor now clearly prefers to all slower ones."""
    for row in range(len(state.supervisors)):
        if state.supervisors[row].weight >= TRANSFER_WEIGHT:
            return row
    return len(state.supervisors)


@routine
def _adapt_apart(state: TransversalCombination, scale: float) -> float:
    """While the guard distrusts the faster filters, the slowest alone makes the output."""
    slowest = state.bank.count - 1
    state.disturbed_samples += 1
    state.mixing_weight = 0.0
    state.equivalent_step = state.steps[slowest] * state.guard.slow_step_share
    for row in range(slowest):
        _adapt(state.bank, row, state.steps[row] * scale, state.errors[row])
    _adapt(state.bank, slowest, state.equivalent_step * scale, state.errors[slowest])
    return state.errors[slowest]


@routine
def _adapt_with_variable_step(state: TransversalCombination, scale: float) -> float:
    error, largest, smallest = state.errors[0], state.steps[0] * scale, state.steps[1] * scale
    step = min(max(state.variable_step, smallest), largest)
    _adapt(state.bank, 0, step, error)
    state.variable_step = state.variable_step_memory * step + state.variable_step_gain * error * error
    state.equivalent_step = step
    state.mixing_weight = (step - smallest) / (largest - smallest)
    return error


@routine
def _step_scale(state: TransversalCombination) -> float:
    line = state.bank.line
    if state.normalized:
        return 1 / (line.energy + line.length * _REGULARISATION_POWER)
    if state.loudest_energy:
        state.loudest_energy = max(state.loudest_energy, line.energy)
        return 1 / state.loudest_energy
    return 1.0


@routine
def _adapt(bank: FilterBank, row: int, step: float, error: float) -> None:
    adapt(bank, row, step * error if abs(error) > _NEGLIGIBLE_ERROR else 0.0)
