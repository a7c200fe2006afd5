"""The compiled passes over rows. Each gives sums that add up over the pieces of a sample."""
