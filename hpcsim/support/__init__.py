"""What every layer needs, without MPI: errors, limits, signals, compiled kernels and safe files."""
