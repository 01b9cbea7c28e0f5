"""From the contents of a file, or of a meshed part, to a mesh with its groups and data."""
