"""Choosing and opening audio devices through PortAudio."""
