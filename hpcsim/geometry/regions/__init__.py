"""The regions of a body as solids, from labels or from surfaces, and the checks of where they lie."""
