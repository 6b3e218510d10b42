"""The paper's experiments, as seeded Monte-Carlo ensembles through the canceller's own kernel."""
