"""hpcsim's own compiled products and tridiagonal solves, which are faster than PETSc's."""
