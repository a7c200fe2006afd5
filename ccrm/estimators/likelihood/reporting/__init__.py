"""From the maximum to the record: standard errors, tests and findings."""
