"""Public paths only. The code is in `echocfb.study`."""
