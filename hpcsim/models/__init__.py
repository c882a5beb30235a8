"""The physics: one folder per family of equations."""
