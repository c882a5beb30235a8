"""Triangulated surfaces: reading their files, and repairing them."""
