"""The run directory: the names of its files, its manifest and its lock."""
