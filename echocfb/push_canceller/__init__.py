"""The pushed reference: its queue, and the canceller that draws on it."""
