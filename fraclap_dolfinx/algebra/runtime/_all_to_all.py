"""Irregular exchanges of the rows of NumPy arrays between ranks, by `MPI_Alltoallv`."""

import itertools
import math

import numpy as np

from ..._arrays import Array
from ._communicator import Communicator


class AllToAllPlan:
    """A reusable communication pattern, in which row i goes to the rank `destinations[i]`.

    Every method is collective.
    """

    def __init__(self, comm: Communicator, destinations: Array) -> None:
        self._mpi_comm = comm.mpi
        self._order = np.argsort(destinations, kind="stable")
        self._inverse_order = np.argsort(self._order)
        self._send_counts = np.bincount(destinations, minlength=comm.mpi.size)
        self._receive_counts = np.array(comm.mpi.alltoall(self._send_counts.tolist()))

    def _exchange(self, rows: Array, send_counts: Array, receive_counts: Array) -> Array:
        if self._mpi_comm.size == 1:
            return rows
        width = math.prod(rows.shape[1:])
        result = np.empty((receive_counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._mpi_comm.Alltoallv(
            [np.ascontiguousarray(rows), send_counts * width], [result, receive_counts * width]
        )
        return result

    def send(self, rows: Array) -> Array:
        """Send each row to its destination. Return the rows received, ordered by their source."""
        return self._exchange(
            rows.take(self._order, axis=0), self._send_counts, self._receive_counts
        )

    def reply(self, rows: Array) -> Array:
        """Send one row back for each row that `send` delivered to this rank.

        Return the replies that this rank receives, in the order of its `destinations`.
        """
        return self._exchange(rows, self._receive_counts, self._send_counts).take(
            self._inverse_order, axis=0
        )


class StarForest:
    """A map from local entries (leaves) to rows of a distributed array (roots), as in `PetscSF`.

    The roots are numbered consecutively over the ranks. Each leaf refers to one root, which may be
    on any rank, as a ghost refers to its owner. Every method is collective.
    """

    def __init__(self, comm: Communicator, num_roots: int, root_of_leaf: Array) -> None:
        """This rank owns `num_roots` roots. `root_of_leaf` has each leaf's global root number."""
        self.comm = comm
        starts = np.cumsum([0, *comm.mpi.allgather(num_roots)])
        owners = np.searchsorted(starts, root_of_leaf, side="right") - 1
        self._plan = AllToAllPlan(comm, owners)
        # For each leaf that refers to a root of this rank, the local index of that root.
        self._local_roots = self._plan.send(root_of_leaf.astype(np.int64)) - starts[comm.mpi.rank]

    def get(self, roots: Array) -> Array:
        """Return the value of each leaf's root (a broadcast from roots to leaves)."""
        return self._plan.reply(roots.take(self._local_roots, axis=0))

    def put(self, leaves: Array, roots: Array) -> None:
        """Overwrite each root that has a leaf with the leaf's value, in place."""
        roots[self._local_roots] = self._plan.send(leaves)

    def merge(self, operation: np.ufunc, leaves: Array, roots: Array) -> None:
        """Reduce the leaves into their roots, in place. With `np.add` this is `get`'s transpose."""
        arrived = self._plan.send(leaves)
        # NumPy's `at` is quick in one dimension only.
        for column in itertools.product([slice(None)], *map(range, roots.shape[1:])):
            operation.at(roots[column], self._local_roots, arrived[column])
