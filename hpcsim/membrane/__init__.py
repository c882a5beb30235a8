"""Cell models, compiled to vectorised kernels."""
