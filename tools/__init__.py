"""Scripts for maintainers. Run them from the checkout's root: `python -m tools.NAME --help`."""
