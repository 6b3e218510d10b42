"""Making scenes for the suppressor's gain network, and training it on them."""
