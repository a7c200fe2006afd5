"""Fixed effects, for every method. Start at `absorbing.py`."""
