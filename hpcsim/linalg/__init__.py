"""PETSc matrices, Krylov solvers and block preconditioners."""
