"""Finding the maximum: starts, Newton climbs, the number of normals, and stages for large data."""
