"""A copy of the whole pencil on every rank, as plain arrays, for serial Cholesky factors.

S and M are the stiffness and mass matrices. A *serial* vector has all rows of the pencil, in the
order of the ranks that own them. On one rank it is the free vector itself, and is not copied.
"""

from mpi4py import MPI

import numpy as np

from ..._arrays import Array
from ._nullspace import NullSpace
from ._pencil import Pencil


def _concatenated(mpi_comm: MPI.Intracomm, values: Array) -> Array:
    """Return all ranks' values in one array, on every rank. Collective."""
    if mpi_comm.size == 1:
        return values
    sizes = mpi_comm.allgather(len(values))
    whole = np.empty(sum(sizes), values.dtype)
    mpi_comm.Allgatherv(np.ascontiguousarray(values), [whole, sizes])
    return whole


class Replicator:
    """The conversion between a pencil's distributed vectors and serial ones, both given by rows.

    Every method is collective.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._mpi_comm = pencil.comm.mpi
        self._size, self._total = pencil.size, pencil.total
        self._sizes = self._mpi_comm.allgather(pencil.size)

    def gather(self, rows: Array) -> Array:
        """Return each distributed vector as a serial one, on every rank."""
        rows = np.ascontiguousarray(rows, float)
        if rows.shape[1] != self._size:  # the kernels in C check no sizes
            raise ValueError(f"a vector has {rows.shape[1]} entries, and needs {self._size}")
        if len(self._sizes) == 1:
            return rows
        copies = np.empty((len(rows), self._total))
        for index in range(len(rows)):
            self._mpi_comm.Allgatherv(rows[index], [copies[index], self._sizes])
        return copies

    def collect(self, copies: Array) -> Array:
        """Return the sum of each serial vector over the ranks, as a distributed vector."""
        if len(self._sizes) == 1:
            return copies
        rows = np.empty((len(copies), self._size))
        for index in range(len(rows)):
            self._mpi_comm.Reduce_scatter(copies[index], rows[index], self._sizes)
        return rows


class SerialPencil(Replicator):
    """The entries of S and M on every rank, with the null space and the weights of the norms.

    The constructor is collective. The projections act on serial vectors, and do not communicate.

    Attributes:
        start: The row pointers of both matrices in CSR format.
        columns: Their column indices.
        stiffness: The values of S.
        mass: The values of M.
        row_weights: The pencil's `dual_weights`, followed by its two rows of `roundoff_weights`.
    """

    def __init__(self, pencil: Pencil, nullspace: NullSpace) -> None:
        super().__init__(pencil)
        self.comm, self.dimension = pencil.comm, pencil.hints.dimension
        S, M = pencil.S.csr(), pencil.M.csr()
        if self.comm.any(not (np.array_equal(S[0], M[0]) and np.array_equal(S[1], M[1]))):
            raise RuntimeError("the stiffness and mass matrices have different sparsity patterns")
        lengths, self.columns, self.stiffness, self.mass = (
            _concatenated(self.comm.mpi, values)
            for values in (np.diff(S[0]), S[1].astype(np.intc, copy=False), S[2], M[2])
        )
        self.start = np.zeros(pencil.total + 1, np.intc)
        np.cumsum(lengths, out=self.start[1:])
        self.row_weights = self.gather(np.vstack([pencil.dual_weights, pencil.roundoff_weights]))
        self.regularising_shift = nullspace.regularising_shift
        self._basis, self._duals = self.gather(nullspace.rows), self.gather(nullspace.duals)

    def remove_nullspace(self, rows: Array) -> Array:
        """Make each row M-orthogonal to the null space, in place."""
        if len(self._basis):
            rows -= rows.dot(self._duals.T).dot(self._basis)
        return rows

    def remove_nullspace_from_loads(self, rows: Array) -> Array:
        """Remove each load's component in the null space, in place."""
        if len(self._basis):
            rows -= rows.dot(self._basis.T).dot(self._duals)
        return rows
