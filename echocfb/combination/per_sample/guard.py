"""Protects `nlms` filters from double talk and divergence.

Adapting at every sample, a fast filter learns to predict the local voice. Its error shrinks, so the
supervisor rewards it, and feedback would copy the damage into the slow filter. So the guard watches
the slow filter's error. While that is far above what this much reference usually leaves, the pair is
*disturbed*: the slow filter all but stops and alone makes the output, and nothing is fed back.

The cause may also be a new echo path. To tell, the fast filter carries on, and a frozen copy of it is
put on trial against the slow one. Frozen, it cannot follow a voice: it wins only by modelling the
echo better, and only then replaces the slow filter.

Every test compares two powers, so none depends on a level. On stationary signals the guard never acts.
"""

from echocfb.combination.per_sample.filter_bank import FilterBank, clear, copy_filter, open_for_change
from echocfb.compiled import Floats1, State, routine, zeros
from echocfb.compiled.lanes import LANES, load, splat, store, total

_ONSET_S = 0.008  # Short enough to catch a voice before it has done harm.
_LOUDNESS_S = 0.05
_USUAL_S = 0.5
_WARM_UP_S = 0.1  # Until then nothing is usual yet.
_HANGOVER_S = 0.05  # Bridges the dips within a word.
_TRIAL_S = 0.075
_TRIAL_WAIT_S = 0.025  # A fresh copy still predicts the vowel it was frozen in.
_TRIAL_STRIDE = 4  # Judging every fourth sample is enough, and costs a quarter.

# Ratios of powers.
_DISTURBED_EXCESS = 10.0  # The residual of speech swings by about this much without any cause.
_LEAST_DISTURBED_EXCESS = 2.5
_LEARNED_EXCESS = 2.0  # No more than this counts as usual, so a soft voice cannot raise the bar quickly.
_REFERENCE_LAG = 8.0  # When playback stops, |u|^2 falls at once, and the steps grow as fast.
_AUDIBLE_ECHO = 0.1
_CREEP = 0.2  # A lasting disturbance, such as a new fan, becomes usual at about 2 dB a second.
_WINNING_ERROR = 0.8
_DAMAGED_ERROR = 2.0
_FAINT_REFERENCE = 0.7
_FAINT_WINS = 4  # As the reference dies away, a wild filter can win by fitting the reverberation.
_DIVERGED_ERROR = 100.0
_HARMFUL_LOUDNESS = 1.2
_POWER_FLOOR = 1e-30  # Against denormals, and division by zero.


class Trial(State):
    """A frozen copy of the fast filter, and its record against the slow one."""

    weights: Floats1
    length_samples: int
    wait_samples: int
    age_samples: int
    wins: int  # In a row.
    error_energy: float
    slow_error_energy: float


class Guard(State):
    onset_rate: float
    loudness_rate: float
    usual_rate: float
    hangover_samples: int
    warm_up_samples_left: int
    disturbed_samples_left: int
    slow_step_share: float
    trial: Trial

    error_power: float  # The slow filter's, like the echo's.
    echo_power: float
    reference_energy: float
    usual_error_power: float
    usual_reference_energy: float
    usual_mic_power: float

    output_loudness: float
    mic_loudness: float
    bypass: float

    def __init__(self, bank: FilterBank, sample_rate: int) -> None:
        self.onset_rate, self.loudness_rate, self.usual_rate = (
            1 / max(1, seconds * sample_rate) for seconds in (_ONSET_S, _LOUDNESS_S, _USUAL_S)
        )
        self.hangover_samples = 1 + round(_HANGOVER_S * sample_rate)
        self.warm_up_samples_left = 1 + round(_WARM_UP_S * sample_rate)
        self.trial = Trial(
            weights=zeros(bank.line.padded_length),
            length_samples=round(_TRIAL_S * sample_rate),
            wait_samples=round(_TRIAL_WAIT_S * sample_rate),
        )


@routine
def is_disturbed(guard: Guard, bank: FilterBank, mic: float) -> bool:
    """Take in one sample, after the bank has filtered it. May replace filters."""
    echo = bank.outputs[bank.count - 1]
    guard.error_power = _follow(guard.error_power, (mic - echo) ** 2, guard.onset_rate)
    guard.echo_power = _follow(guard.echo_power, echo * echo, guard.onset_rate)
    guard.reference_energy = min(
        _follow(guard.reference_energy, bank.line.energy, guard.onset_rate),
        _REFERENCE_LAG * bank.line.energy + _POWER_FLOOR,
    )
    guard.usual_mic_power = max(
        _follow(guard.usual_mic_power, mic * mic, guard.usual_rate), guard.mic_loudness
    )
    if guard.warm_up_samples_left:
        guard.warm_up_samples_left -= 1
        _learn_usual(guard, guard.error_power)
        return False
    if guard.error_power > _DIVERGED_ERROR * max(guard.usual_mic_power, mic * mic):
        clear(bank)
        guard.error_power = guard.output_loudness = guard.mic_loudness

    expected = guard.usual_error_power * guard.reference_energy / guard.usual_reference_energy
    if guard.error_power > _disturbing_excess(guard) * expected:
        if not guard.disturbed_samples_left:
            guard.trial.wins = 0
            _open_trial(guard.trial, bank)
        guard.disturbed_samples_left = guard.hangover_samples
    if not guard.disturbed_samples_left:
        _learn_usual(guard, min(guard.error_power, _LEARNED_EXCESS * expected))
        return False

    guard.slow_step_share = min(1.0, _LEARNED_EXCESS * expected / guard.error_power)
    if guard.echo_power > _AUDIBLE_ECHO * guard.error_power:
        guard.usual_error_power *= 1 + _CREEP * guard.usual_rate
    _hear_trial(guard.trial, bank, mic)
    if guard.trial.age_samples >= guard.trial.length_samples:
        _close_trial(guard, bank)
    guard.disturbed_samples_left -= 1
    if not guard.disturbed_samples_left:
        _restore_from_slow(bank)
    return True


@routine
def never_louder(guard: Guard, mic: float, error: float) -> float:
    """The error, faded over to the microphone for as long as the filters make that louder."""
    guard.output_loudness = _follow(guard.output_loudness, error * error, guard.loudness_rate)
    guard.mic_loudness = _follow(guard.mic_loudness, mic * mic, guard.loudness_rate)
    if guard.output_loudness > _HARMFUL_LOUDNESS * guard.mic_loudness and not guard.warm_up_samples_left:
        guard.bypass = 1.0
    else:
        guard.bypass = max(0.0, guard.bypass - guard.onset_rate)
    return error + guard.bypass * (mic - error)


@routine
def _disturbing_excess(guard: Guard) -> float:
    """Lower while little is cancelled, or a voice as loud as the echo would go unnoticed."""
    half_the_echo = 0.5 * guard.usual_mic_power / guard.usual_error_power
    return min(max(half_the_echo, _LEAST_DISTURBED_EXCESS), _DISTURBED_EXCESS)


@routine
def _follow(power: float, newest: float, rate: float) -> float:
    return power + rate * (newest + _POWER_FLOOR - power)


@routine
def _learn_usual(guard: Guard, error_power: float) -> None:
    guard.usual_error_power = _follow(guard.usual_error_power, error_power, guard.usual_rate)
    guard.usual_reference_energy = _follow(
        guard.usual_reference_energy, guard.reference_energy, guard.usual_rate
    )


@routine
def _open_trial(trial: Trial, bank: FilterBank) -> None:
    for k in range(0, len(trial.weights), LANES):
        store(trial.weights, k, load(bank.weights, (0, k)))
    trial.age_samples = 0
    trial.error_energy = trial.slow_error_energy = _POWER_FLOOR


@routine
def _hear_trial(trial: Trial, bank: FilterBank, mic: float) -> None:
    trial.age_samples += 1
    if trial.age_samples < trial.wait_samples or trial.age_samples % _TRIAL_STRIDE:
        return
    start = bank.line.end - len(trial.weights)
    echo = splat(0.0)
    for k in range(0, len(trial.weights), LANES):
        echo += load(trial.weights, k) * load(bank.line.values, start + k)
    trial.error_energy += (mic - total(echo)) ** 2
    trial.slow_error_energy += (mic - bank.outputs[bank.count - 1]) ** 2


@routine
def _close_trial(guard: Guard, bank: FilterBank) -> None:
    trial = guard.trial
    error_ratio = trial.error_energy / trial.slow_error_energy
    trial.wins = trial.wins + 1 if error_ratio < _WINNING_ERROR else 0
    reference_ratio = guard.reference_energy / guard.usual_reference_energy
    if trial.wins >= (_FAINT_WINS if reference_ratio < _FAINT_REFERENCE else 1):
        open_for_change(bank)
        for k in range(0, len(trial.weights), LANES):
            store(bank.weights, (bank.count - 1, k), load(trial.weights, k))
        # The path has changed, and what the winner leaves of the echo is the new usual.
        left = trial.error_energy * _TRIAL_STRIDE / (trial.length_samples - trial.wait_samples + 1)
        guard.usual_error_power = max(guard.usual_error_power, left / reference_ratio)
    elif error_ratio > _DAMAGED_ERROR:
        _restore_from_slow(bank)
    _open_trial(trial, bank)


@routine
def _restore_from_slow(bank: FilterBank) -> None:
    open_for_change(bank)
    slow = bank.count - 1
    for row in range(slow):
        copy_filter(bank, row, slow)
        bank.outputs[row] = bank.outputs[slow]
