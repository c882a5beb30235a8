"""Meshes that are made from a few numbers, by sweeping a cross-section along the fibres."""
