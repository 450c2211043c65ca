"""Print the versions of the stack that is in use, as a report of a fault should name them."""

import platform

from mpi4py import MPI

from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx
import numpy
import scipy

mpi, mpi_version = MPI.get_vendor()
versions = {
    "Python": platform.python_version(),
    "DOLFINx": dolfinx.__version__,
    "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
    "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
    mpi: ".".join(map(str, mpi_version)),
    "NumPy": numpy.__version__,
    "SciPy": scipy.__version__,
}
print(", ".join(f"{name} {version}" for name, version in versions.items()))
