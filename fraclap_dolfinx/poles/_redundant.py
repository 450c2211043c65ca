"""Serial copies of the stiffness and mass matrices on every rank, as in PETSc's PCREDUNDANT.

With them, a rank can factorise and solve the shifted systems of some poles without communication.
Each pole is assigned to one rank, round-robin. A load is gathered onto all ranks before the solves,
and their partial sums are added into a distributed vector afterwards.
"""

from collections.abc import Sequence

from mpi4py import MPI

from petsc4py import PETSc

import numpy as np

from .._arrays import Array
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.pencil._nullspace import NullSpace
from ..algebra.pencil._pencil import Pencil, ScaledMatrix
from ..algebra.pencil._serial import Replicator
from ..algebra.runtime._communicator import communicator_of
from ..algebra.runtime._ownership import ResourceOwner
from ..scalar._rational import Shift


def _serial_copy(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a serial copy on every rank."""
    mpi_comm = matrix.getComm()
    if mpi_comm.size == 1:
        return matrix.copy()
    return matrix.getRedundantMatrix(mpi_comm.size, PETSc.COMM_SELF)


class RedundantPencil(Replicator, ResourceOwner):
    """A serial copy of a pencil on each rank, as PETSc matrices.

    Every method but `has` is collective on all ranks.

    Attributes:
        pencil: This rank's copy.
        nullspace: The null space of that copy.
    """

    def __init__(self, A_h: DiscreteOperator, shifts: Sequence[Shift]) -> None:
        """Copy the pencil, and assign the distinct `shifts` to the ranks."""
        source = A_h.pencil
        super().__init__(source)
        self._owners = {shift: k % self._mpi_comm.size for k, shift in enumerate(shifts)}
        S, M = _serial_copy(source.S.matrix), _serial_copy(source.M.matrix)

        def gathered(*vectors: Array | float) -> Array:
            rows = [np.broadcast_to(x, source.size) for x in vectors]
            return self.gather(np.reshape(rows, (len(rows), source.size)))

        self.pencil = Pencil(
            communicator_of(MPI.COMM_SELF),
            ScaledMatrix(S, source.S.unit, *gathered(source.S.row_sizes, source.S.row_errors)),
            ScaledMatrix(M, source.M.unit, *gathered(source.M.row_sizes)),
            source.hints,
            *gathered(source.jacobian_error),
        )
        self.own(self.pencil).set_mass_lower_bound(source.mass_lower_bound)
        self.nullspace = NullSpace(self.pencil, list(gathered(*A_h.nullspace.rows)))

    def has(self, shift: Shift) -> bool:
        """Return whether a shift is assigned to this rank."""
        return bool(self._owners[shift] == self._mpi_comm.rank)

    def broadcast(self, shift: Shift, x: Array) -> Array:
        """Broadcast x in place, from the shift's rank."""
        self._mpi_comm.Bcast(x, root=self._owners[shift])
        return x
