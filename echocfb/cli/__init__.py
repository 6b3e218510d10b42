"""The `echocfb` command."""
