"""The distributed mesh: topology, geometry, blocks of cells, tags and search."""
