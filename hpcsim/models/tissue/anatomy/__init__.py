"""Where things lie in the mesh: regions, fibres, territories and grounds."""
