"""The membrane potentials' unknowns, as cables or as a continuum, and their cell models."""
