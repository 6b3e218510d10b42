"""How the component filters share their coefficients."""

from echocfb.errors import EchoCfbError

INDEPENDENT, FEEDBACK, LEAKAGE, HANDOVER = range(4)
TOPOLOGIES = {"independent": INDEPENDENT, "feedback": FEEDBACK, "leakage": LEAKAGE, "handover": HANDOVER}

# Leakage and handover pass the fast filter on only while its mixing weight is at least this.
TRANSFER_WEIGHT = 0.98
# The share of the fast filter that leakage mixes into the slow one.
LEAKAGE_SHARE = 0.6


def topology_code(name: object) -> int:
    """The number that kernels know a topology by."""
    if not isinstance(name, str) or name not in TOPOLOGIES:
        raise EchoCfbError(f"topology must be one of {', '.join(TOPOLOGIES)}, not {name!r}")
    return TOPOLOGIES[name]
