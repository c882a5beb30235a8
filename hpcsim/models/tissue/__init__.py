"""Muscle and heart: the multidomain, the bidomain and the monodomain, which are one family."""
