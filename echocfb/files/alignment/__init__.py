"""Lining up two recordings before the canceller gets them."""
