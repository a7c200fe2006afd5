"""Maximum likelihood with the density of u modelled as a mixture of normals."""
