"""The default components: partitioned frequency-domain Kalman filters, which work a block at a time."""
