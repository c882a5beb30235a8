"""Conductivities from conduction velocities, found by running strips of the tissue."""
