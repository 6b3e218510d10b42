"""Restores a voice under an echo, with a network that also hears the second that follows."""
