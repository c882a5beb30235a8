# The mesher, Mmg. It has an environment of its own, because it needs another build of Scotch than PETSc does.
name: hpcsim-mesher
channels:
  - conda-forge
  - nodefaults
dependencies:
  - mmgsuite>=5.8
