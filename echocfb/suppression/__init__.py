"""Removing the echo that the linear filters leave."""
