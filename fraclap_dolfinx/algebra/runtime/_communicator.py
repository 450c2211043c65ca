"""A wrapper of an MPI communicator that keeps the control flow the same on all ranks.

If one rank raises an exception or takes another branch, the others deadlock in their next
collective call. So this module raises any rank's error on all ranks, takes decisions on rank 0 and
broadcasts them, and checks memory against a limit that all ranks agree on. It also has the common
reductions.
"""

import math
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas

from ..._arrays import Array
from ..._errors import TooLargeError, call_user, is_for_all_ranks
from ._arguments import Arguments
from ._memory import _bytes_left_by_ulimit, _physical_memory, _ranks_on_node

T = TypeVar("T")
# The attribute that marks an exception as already raised on all ranks. It holds the id of the
# `Communicator` that broadcast the exception, and the exception's serial number there.
_FAILURE_MARK = "_fraclap_shared"
# Two ranks count as having the same values if these differ by at most this fraction of the largest.
# It is well above round-off, since the ranks may have computed them in a different order.
_AGREEMENT_TOLERANCE = 1e-9
# The fraction of the memory that requests may use. The rest is for what their estimates leave out.
# The message of `check_memory` quotes this number.
_USABLE_MEMORY_FRACTION = 0.8


def _picklable(error: BaseException) -> BaseException:
    """Return the error, or a `RuntimeError` with its text if it cannot be sent to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


class Communicator:
    """The MPI ranks of a mesh, with reductions and collective error handling.

    Every method is collective, except `check_memory` with `alone`.

    Attributes:
        mpi: The mpi4py communicator.
    """

    def __init__(self, mpi_comm: MPI.Intracomm) -> None:
        self.mpi = mpi_comm
        self._is_parallel = mpi_comm.size > 1
        self._failure_count = 0
        bytes_per_rank = _USABLE_MEMORY_FRACTION * _physical_memory() / _ranks_on_node(mpi_comm)
        self._memory_limit = mpi_comm.allreduce(bytes_per_rank, MPI.MIN)

    def sum(self, values: Any) -> Array:
        """Return the sum of an array of floats over the ranks."""
        total = np.array(values, dtype=float, order="C")
        if self._is_parallel:
            self.mpi.Allreduce(MPI.IN_PLACE, total)
        return total

    def _reduced(self, number: float, operation: MPI.Op) -> float:
        """Reduce one number. That is several times as fast in a buffer as in a pickle."""
        if not self._is_parallel:
            return number
        buffer = np.array(number, dtype=float)
        self.mpi.Allreduce(MPI.IN_PLACE, buffer, operation)
        return float(buffer)

    def sums(self, **named: Any) -> dict[str, Any]:
        """Return the sums of several numbers or arrays by name, in one reduction."""
        arrays = {name: np.array(value, dtype=float) for name, value in named.items()}
        if self._is_parallel:
            total = self.sum(np.concatenate([array.ravel() for array in arrays.values()]))
            for array in arrays.values():
                array[...], total = total[: array.size].reshape(array.shape), total[array.size :]
        return {name: array[()] for name, array in arrays.items()}  # 0-d arrays become numbers

    def euclidean_norms(self, vectors: Iterable[Array]) -> Array:
        """Return the Euclidean norm of each vector, free of overflow and underflow."""
        local_norms = np.array([blas.dnrm2(x) if len(x) else 0.0 for x in vectors])
        return np.hypot.reduce(self.gathered(local_norms)) if self._is_parallel else local_norms

    def gathered(self, values: Array) -> Array:
        """Return every rank's small array of floats, along a new first axis."""
        result = np.empty((self.mpi.size, *values.shape))
        self.mpi.Allgather(values, result)
        return result

    def max(self, values: Any) -> float:
        """Return the largest entry on any rank, but at least 0. NaN counts as infinite."""
        largest = float(np.maximum.reduce(values, axis=None, initial=0.0))
        return self._reduced(math.inf if math.isnan(largest) else largest, MPI.MAX)

    def any(self, flags: Any) -> bool:
        """Return whether any entry on any rank is true."""
        return bool(self._reduced(int(np.count_nonzero(flags)), MPI.MAX))

    def _failure_number(self, error: BaseException | None) -> int:
        """Return the serial number of the broadcast error in this error's context chain, or 0."""
        if error is None:
            return 0
        comm_id, number = vars(error).get(_FAILURE_MARK, (None, 0))
        return number if comm_id == id(self) else self._failure_number(error.__context__)

    @contextmanager
    def collective_errors(self) -> Iterator[None]:
        """Run a block that does not communicate, and raise any rank's exception on all ranks.

        If several ranks fail, the exception of the lowest of them is raised. An interrupt is not
        passed on, unless a user's callback has raised it.
        """
        failure = None
        earlier_failures = self._failure_count
        try:
            yield
        except BaseException as error:
            # An interrupt reaches each rank by itself, and a nested block may have broadcast the
            # error already. Neither must be broadcast here.
            if not is_for_all_ranks(error) or self._failure_number(error) > earlier_failures:
                raise
            failure = error
        mpi_comm = self.mpi
        rank_if_failed = mpi_comm.size if failure is None else mpi_comm.rank
        failed_rank = int(self._reduced(rank_if_failed, MPI.MIN))
        if failed_rank < mpi_comm.size:
            sent = None if failure is None else _picklable(failure)
            received = mpi_comm.bcast(sent, root=failed_rank)
            raised = failure if mpi_comm.rank == failed_rank and failure is not None else received
            self._failure_count += 1
            vars(raised)[_FAILURE_MARK] = id(self), self._failure_count
            raise raised

    def sync_errors(self) -> None:
        """Raise here any error that another rank has raised in a user's callback.

        Public collective calls start with this check: see `run_callback`.
        """
        with self.collective_errors():
            pass

    def run_callback(self, callback: Callable[..., T], *args: Any) -> T:
        """Run a user's callback on every rank, and raise any rank's exception on all ranks.

        The callback may itself make a collective call to the library. A rank that fails before that
        call waits in the reduction that ends `collective_errors`. The other ranks enter the
        matching reduction in `sync_errors`, as their call starts, and so learn of the failure.
        """
        with self.collective_errors():
            return call_user(callback, *args)

    def on_root(self, work: Callable[..., T], *args: Any) -> T:
        """Run `work(*args)` on rank 0 only, and broadcast its result or its exception.

        LAPACK may round differently on different ranks. Decisions that rest on dense linear algebra
        are therefore taken here, so that all ranks take the same branch.
        """
        if not self._is_parallel:
            return work(*args)
        outcome: Any = None
        if self.mpi.rank == 0:
            try:
                outcome = work(*args), None
            except BaseException as error:
                if not is_for_all_ranks(error):
                    raise
                outcome = None, _picklable(error)
        result, failure = self.mpi.bcast(outcome)
        if failure is not None:
            raise failure
        return result

    def assert_same(self, **arguments: object) -> None:
        """Raise a `ValueError` on all ranks if an argument differs between the ranks."""
        if not self._is_parallel:
            return
        root_arguments = self.mpi.bcast(arguments)
        with self.collective_errors():
            for name in arguments | root_arguments:
                if arguments.get(name) != root_arguments.get(name):
                    raise ValueError(f"{name} must be the same on every rank")

    @contextmanager
    def same_arguments(self) -> Iterator[Arguments]:
        """Yield an `Arguments`, for a block that validates a user's arguments.

        An error in the block is raised on all ranks. Afterwards the recorded arguments are compared
        between the ranks by `assert_same`.
        """
        arguments = Arguments()
        with self.collective_errors():
            yield arguments
        self.assert_same(**arguments.values)

    def assert_close(self, name: str, values: Any, hint: str = "") -> Any:
        """Return rank 0's values, or raise a `ValueError` if a rank's differ beyond round-off."""
        root_values = self.mpi.bcast(values)
        is_close = np.shape(values) == np.shape(root_values)
        if is_close and np.count_nonzero(np.not_equal(values, root_values)):
            with np.errstate(all="ignore"):
                magnitude = np.abs(np.where(np.isfinite(root_values), root_values, 0)).max()
                atol = _AGREEMENT_TOLERANCE * magnitude
                is_close = np.allclose(values, root_values, 0, atol, equal_nan=True)
        if self.any(not is_close):
            raise ValueError(f"{name} must be the same on every rank{hint}")
        return root_values

    def free_doubles(self) -> float:
        """Return how many more doubles fit into memory on the rank that has the least left."""
        resident_bytes = 0
        with suppress(OSError):
            resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
            resident_bytes = resident_pages * os.sysconf("SC_PAGE_SIZE")
        free_bytes = min(
            self._memory_limit - resident_bytes, _USABLE_MEMORY_FRACTION * _bytes_left_by_ulimit()
        )
        return float(self.mpi.allreduce(free_bytes, MPI.MIN)) / 8

    def check_memory(self, doubles: float, what: str, remedy: str, alone: bool = False) -> None:
        """Raise `TooLargeError` if an allocation exceeds a rank's memory or its `ulimit`.

        Unlike in `free_doubles`, the memory in use is subtracted only from the `ulimit`.

        Args:
            doubles: The number of doubles to be allocated on each rank.
            what: What they are for, as the subject of the message.
            remedy: The advice with which the message ends.
            alone: Whether to ignore the other ranks' `ulimit`, so that the call is not collective.
        """
        bytes_left = _USABLE_MEMORY_FRACTION * _bytes_left_by_ulimit()
        bytes_left = bytes_left if alone else self.mpi.allreduce(bytes_left, MPI.MIN)
        if 8 * doubles > min(self._memory_limit, bytes_left):
            source = "what ulimit leaves" if bytes_left < self._memory_limit else "the memory"
            limit = min(self._memory_limit, bytes_left)
            raise TooLargeError(
                f"{what} would take {8 * doubles / 2**30:,.1f} GiB per rank, and the limit is "
                f"{limit / 2**30:,.1f} GiB (80% of {source}): {remedy}"
            )


_communicators: dict[tuple[int, ...], Communicator] = {}


def communicator_of(mpi_comm: MPI.Intracomm) -> Communicator:
    """Return the `Communicator` for this group of ranks, which is made once and kept. Collective.

    Every mesh has an MPI communicator of its own, which is freed with the mesh. PETSc defers the
    destruction of unreferenced objects until the next clean-up on their communicator. So the
    library makes its objects on a duplicate that outlives the mesh.
    """
    group, world = mpi_comm.Get_group(), MPI.COMM_WORLD.Get_group()
    members = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if members not in _communicators:
        _communicators[members] = Communicator(mpi_comm.Dup())
    return _communicators[members]
