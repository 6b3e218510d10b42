"""Which tracks and channels hold the microphone, and which the reference."""
