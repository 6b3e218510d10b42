"""Puts the cleaned microphone and the reference together, as a listener should hear them."""
