"""`live --plugin`: the canceller runs in PipeWire's graph, and Python only starts and stops it."""
