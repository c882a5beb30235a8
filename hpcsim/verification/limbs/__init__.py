"""Cables in meshes that do not follow them, against series solutions that share no code with the solver."""
