"""From formulas to the source of kernels."""
