"""How the component filters share their coefficients."""

INDEPENDENT, FEEDBACK, LEAKAGE, HANDOVER = range(4)
TOPOLOGIES = {"independent": INDEPENDENT, "feedback": FEEDBACK, "leakage": LEAKAGE, "handover": HANDOVER}

# Leakage and handover pass the fast filter on only while its mixing weight is at least this.
TRANSFER_WEIGHT = 0.98
# The share of the fast filter that leakage mixes into the slow one.
LEAKAGE_SHARE = 0.6
