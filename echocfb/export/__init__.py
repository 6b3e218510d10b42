"""`echocfb export`: the canceller as a C library, made of Python's own kernel and initial state."""
