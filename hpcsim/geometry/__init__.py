"""Anatomy that is independent of any mesh: solids from surfaces and images, and the fibres within them."""
