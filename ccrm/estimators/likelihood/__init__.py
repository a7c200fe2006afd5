"""Maximum likelihood with the density of u modelled as a mixture of normals.

Start at `estimate.py`. CONTRIBUTING.md has a glossary, and a recipe for a new block of parameters.
"""
