"""Carrying audio between threads, and between devices whose clocks differ."""
