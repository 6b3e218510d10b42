"""Takes the other talkers out of each microphone of a podcast or a meeting."""
