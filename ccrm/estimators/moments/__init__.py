"""The methods that rest on moment conditions: the paper's, the optimal one, and custom systems."""
