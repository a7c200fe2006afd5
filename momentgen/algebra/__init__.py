"""The derivation, moment systems and identification, in sympy."""
