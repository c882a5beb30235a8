"""The typed schema of job files, with units and formulas."""
