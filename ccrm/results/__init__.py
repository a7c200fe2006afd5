"""`Result` and its kin: what users read off a record, and how it is saved."""
