"""Commands for maintainers, with their helpers in the folders. Run `python -m tools.NAME --help`."""
