"""A sample goes in, and a record comes out. Start at `methods.py`."""
