"""Distributed matrices, linear solves and eigenvalues. Private; it knows nothing of meshes."""

from mpi4py import MPI as _MPI  # noqa: F401  The binary wheel needs it loaded before PETSc.
