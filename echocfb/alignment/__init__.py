"""Finding and following the delay and the clock drift between the reference and its echo."""
