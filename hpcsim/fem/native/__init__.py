"""The compiled loops over cells and faces."""
