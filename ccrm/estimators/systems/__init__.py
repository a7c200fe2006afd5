"""GMM on a researcher's own moment conditions. Start at `estimate.py`."""
