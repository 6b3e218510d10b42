"""The observers of a pushed reference. Each changes only its own state."""
