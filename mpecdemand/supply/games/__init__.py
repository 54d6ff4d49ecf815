"""The ways in which firms may compete. Each is a `Conduct`, and the rest of the package gets one from `factory.py`."""
