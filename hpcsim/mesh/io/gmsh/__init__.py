"""Gmsh's formats 2 and 4. meshio loses physical groups in them, and refuses several of their variants."""
