"""From formulas to pages."""
