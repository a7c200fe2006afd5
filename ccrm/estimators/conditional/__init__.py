"""Optimal GMM on the conditional moments, row by row: for many slopes, and for pairs of periods."""
