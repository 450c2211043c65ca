# The peer of `make bench-peers`.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - mfem=4.8=mpi_mpich_*
  - cxx-compiler
