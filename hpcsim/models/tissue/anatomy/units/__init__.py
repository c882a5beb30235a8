"""The motor units, with their pools, territories and velocities."""
