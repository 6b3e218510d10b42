"""Cleans a folder of pairs."""
