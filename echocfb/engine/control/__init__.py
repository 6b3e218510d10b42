"""The controller. It alone starts a trial, switches a model, resets, mutes or shifts."""
