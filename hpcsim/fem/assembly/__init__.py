"""Matrices and load vectors from weak forms."""
