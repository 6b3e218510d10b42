"""Private audio servers and clusters, for tests and measurements."""
