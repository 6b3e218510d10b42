"""The largest and smallest settings that the canceller accepts."""

MIN_SAMPLE_RATE = 8_000
MAX_SAMPLE_RATE = 48_000
MAX_REFERENCE_RATE = 192_000  # Of a pushed one.
MAX_MIC_CHANNELS = 16
MAX_REFERENCE_CHANNELS = 8
MAX_TAIL_MS = 2_000
MAX_DELAY_MS = 1_250
MAX_MIC_DELAY_MS = 1_000
MAX_QUEUED_S = 600  # Longer than any utterance. More means that nothing takes from the queue.
MAX_LATENCY_MS = 20
