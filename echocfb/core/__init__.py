"""The layer around the engines, and all that a host calls: Python and C only carry samples to it and back."""
