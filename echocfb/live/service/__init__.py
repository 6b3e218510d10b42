"""The virtual microphone as a systemd user service."""
