"""SLURM submission and scaling studies."""
