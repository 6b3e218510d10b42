"""The package's one error type."""


class EchoCfbError(ValueError):
    """Bad input or settings. The message names the cause."""
