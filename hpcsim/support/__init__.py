"""What every layer needs: errors, compiled kernels, collective operations and safe files."""
