"""Echo cancellation on audio devices. `session.py` ties the parts together."""
