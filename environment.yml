# What PyPI cannot give (MPI, PETSc, parallel HDF5), and the libraries built against it.
# `with-env` reads the plain list below; it adds the rest from pyproject.toml with pip.
name: hpcsim
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - mpich>=4.2
  - mpi4py>=4
  - petsc>=3.22=real*
  - petsc4py>=3.22
  - h5py>=3.11=mpi_mpich*
  - numba>=0.60,<0.69
  - numpy>=2
  - scipy>=1.15
  - matplotlib-base>=3.8
  - meshio>=5.3
  - pip
