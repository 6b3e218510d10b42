"""The settings of a supervisor, and their names on the command line."""

from dataclasses import dataclass, replace

from echocfb.combination.activation import AFFINE, CONVEX, Activation
from echocfb.combination.checks import check_number
from echocfb.errors import EchoCfbError


@dataclass(frozen=True)
class Supervisor:
    """Learns how to mix a fast and a slow filter.

        a += gain * e * (y_fast - y_slow) * f'(a),    mixing weight = f(a)

    The gain is `step`. When `normalized` it is `step / (p + epsilon)`, where
    `p = beta * e**2 + (1 - beta) * p` follows the error's power.
    """

    step: float
    activation: Activation = CONVEX
    normalized: bool = False
    beta: float = 0.01
    epsilon: float = 1e-12

    def __post_init__(self) -> None:
        check_number("the supervisor's step", self.step)
        check_number("the supervisor's epsilon", self.epsilon)
        if check_number("the supervisor's beta", self.beta) > 1:
            raise EchoCfbError(f"the supervisor's beta must be at most 1, not {self.beta}")
        if not isinstance(self.activation, Activation):
            raise EchoCfbError(f"activation must be an echocfb.theory.Activation, not {self.activation!r}")


@dataclass(frozen=True)
class VariableStep:
    """Kwong and Johnston's VSS-LMS, the baseline that takes a supervisor's place.

    One filter runs, with `mu = memory * mu + gain * e**2` held between the two steps given.
    """

    memory: float = 0.95
    gain: float = 0.1

    def __post_init__(self) -> None:
        check_number("the variable step's gain", self.gain)
        if check_number("the variable step's memory", self.memory) >= 1:
            raise EchoCfbError(f"the variable step's memory must be below 1, not {self.memory}")


# Unnormalized rules depend on the level. The paper's signals have unit power, and speech this much.
_SPEECH_POWER = 10 ** (-26 / 10)

NORMALIZED_CONVEX = Supervisor(0.3, normalized=True)
NAMED_RULES: dict[str, Supervisor | VariableStep] = {
    "normalized-convex": NORMALIZED_CONVEX,
    "normalized-affine": Supervisor(0.005, AFFINE, normalized=True),
    "convex": Supervisor(200 / _SPEECH_POWER),
    "affine": Supervisor(1.5 / _SPEECH_POWER, AFFINE),
    "vss": VariableStep(gain=0.1 / _SPEECH_POWER**2),
}


def resolve_rule(rule: object, default: Supervisor = NORMALIZED_CONVEX) -> Supervisor | VariableStep:
    """Accept a rule, or its name with any changes: `convex` or `normalized-convex:step=10,beta=0.9`.

    `default` is the normalized convex supervisor as tuned for the caller's components.
    """
    if rule is None:
        return default
    if isinstance(rule, Supervisor | VariableStep):
        return rule
    name, _, changes = rule.partition(":") if isinstance(rule, str) else ("", "", "")
    if name not in NAMED_RULES:
        raise EchoCfbError(
            f"supervisor must be a Supervisor or one of {', '.join(NAMED_RULES)}, not {rule!r}"
        )
    named = default if name == "normalized-convex" else NAMED_RULES[name]
    for change in changes.split(",") if changes else ():
        key, _, value = (part.strip() for part in change.partition("="))
        if key not in _adjustable(named):
            raise EchoCfbError(
                f"supervisor {name} has no setting {key!r}, only {', '.join(_adjustable(named))}"
            )
        try:
            number = float(value)
        except ValueError:
            raise EchoCfbError(f"the supervisor's {key} must be a number, not {value!r}") from None
        named = replace(named, **{key: number})  # type: ignore[arg-type]
    return named


def _adjustable(rule: Supervisor | VariableStep) -> tuple[str, ...]:
    if isinstance(rule, VariableStep):
        return ("memory", "gain")
    return ("step", "beta", "epsilon") if rule.normalized else ("step",)
