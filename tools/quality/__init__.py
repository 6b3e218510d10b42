"""The measures of `tools.compare`."""
