"""The solvers of the block system that couples the compartments with the potential."""
