"""Intervals by inverting a test, for fits whose Wald intervals cannot be trusted."""
