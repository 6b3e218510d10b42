"""The echo models, and what can be done with them. The controller decides when."""
