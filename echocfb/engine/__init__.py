"""The stages joined into a stream processor for one microphone channel."""
