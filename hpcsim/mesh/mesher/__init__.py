"""Meshes of a body that is given as solids: a lattice is cut, remeshed by Mmg, fitted and covered."""
