"""An algebraic multigrid (AMG) V-cycle for eight matrices a S + b M at once.

S is the stiffness matrix, and M the mass matrix. The cycle runs on the hierarchy that GAMG has
built for S (`_amg.py`), with the C kernels of `_lanes.c`. A vector has a row for each unknown, and
in that row one value, or *lane*, for each of the eight systems. The array `ab` has two rows: the
lanes' a, and their b.

The pre-smoother is one forward Gauss–Seidel sweep, and the post-smoother one backward sweep. In
parallel this is an ℓ1 Gauss–Seidel smoother (Baker, Falgout, Kolev and Yang, Multigrid smoothers
for ultraparallel computing, SIAM J. Sci. Comput., 2011). The coarsest level is solved for all
shifts by one eigendecomposition. The set-up, the cycle and the product are collective. See "Lanes"
in docs/method.md.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import linalg, sparse

from ..._arrays import EPS, Array
from ..pencil._pencil import Pencil, SplitCSR
from ..runtime._all_to_all import StarForest
from ..runtime._communicator import Communicator
from ._amg import CoarseLevel, ShiftedAMG
from ._compile import Kernels

# The number of systems solved at once, as in `_lanes.c`. Eight doubles fill a 64-byte cache line.
LANES = 8
_C_TYPES = {np.dtype(np.intc): "int", np.dtype(np.float32): "float", np.dtype(np.float64): "double"}


def _pointer(kernels: Kernels, x: Array) -> Any:
    """Return a contiguous array as an argument for the kernels, without a copy."""
    return kernels.ffi.from_buffer(_C_TYPES[x.dtype] + "[]", x)


def zeros_in_lanes(rows: int, dtype: type) -> Array:
    """Return zeros of shape (rows, LANES), aligned so that no row straddles two cache lines."""
    itemsize = np.dtype(dtype).itemsize
    storage: Array = np.zeros(LANES * (rows + 1), dtype)
    # Skip entries of the spare row until the address is a multiple of a row's bytes.
    first = -storage.ctypes.data % (LANES * itemsize) // itemsize
    return storage[first : first + LANES * rows].reshape(rows, LANES)


class _Columns:
    """A matrix's columns on this rank: those that it owns, and after them the ghosts."""

    def __init__(self, comm: Communicator, num_owned: int, ghost_columns: Array) -> None:
        """`ghost_columns` has the global column of each entry that is not in an owned one."""
        self._ghosts = np.unique(ghost_columns)
        self.num_owned, self.num_columns = num_owned, num_owned + len(self._ghosts)
        self._forest = StarForest(comm, num_owned, self._ghosts) if comm.mpi.size > 1 else None

    def local(self, ghost_columns: Array) -> Array:
        """Return the local numbers of ghost columns, from their global ones."""
        return self.num_owned + np.searchsorted(self._ghosts, ghost_columns)

    def fill_ghosts(self, x: Array) -> None:
        """Update the ghost rows of x, which follow the owned ones, with their owners' values."""
        if self._forest is not None:
            x[self.num_owned : self.num_columns] = self._forest.get(x)

    def add_to_owners(self, ghosts: Array, x: Array) -> None:
        """Add values for the ghost columns to their owners' rows of x."""
        if self._forest is not None:
            self._forest.merge(np.add, ghosts, x)


class _Restriction:
    """A rank's rows of a restriction, sorted by their last column.

    GAMG numbers its aggregates at random. In that order, the rows would cause many cache misses.

    Attributes:
        columns: The local columns.
        order: The row of the coarser level for each row of `matrix`.
        matrix: The sorted rows.
    """

    def __init__(self, comm: Communicator, restriction: PETSc.Mat) -> None:
        start, columns, values = restriction.getValuesCSR()
        low, high = restriction.getOwnershipRangeColumn()
        ghost_entries = np.flatnonzero((columns < low) | (columns >= high))
        ghost_columns = columns[ghost_entries]
        self.columns = _Columns(comm, high - low, ghost_columns)
        columns -= low
        columns[ghost_entries] = self.columns.local(ghost_columns)
        # A row's last entry is at start[i + 1] − 1. The leading 0 also serves empty first rows.
        self.order = np.argsort(np.r_[0, columns][start[1:]], kind="stable")
        shape = len(self.order), self.columns.num_columns
        self.matrix = sparse.csr_matrix((values, columns, start), shape)[self.order]


class _AMGLevel:
    """One level's matrices as the C struct `Level` of `_lanes.c`, with its work vectors.

    S and M are the level's stiffness and mass matrices, on one sparsity pattern. On coarse levels M
    is None, since it is diagonal. `diagonals` has the diagonals of both matrices. The C file
    describes the struct's members. The constructor is collective.
    """

    def __init__(
        self,
        comm: Communicator,
        kernels: Kernels,
        dtype: type,
        S: SplitCSR,
        M: SplitCSR | None,
        diagonals: tuple[Array, Array],
        restriction: _Restriction,
    ) -> None:
        (start, columns, s), (outside_start, outside_columns, outside_s) = S
        outside_m = np.zeros_like(outside_s) if M is None else M.off_diagonal[2]
        n, n_coarse = len(start) - 1, len(restriction.order)
        self.columns = _Columns(comm, n, outside_columns)
        self.restricted = restriction.columns
        rows = np.arange(n, dtype=np.intc)
        outside_rows = rows.repeat(np.diff(outside_start))
        # A sweep is local to a rank. It converges on any partition if each row divides by its
        # diagonal plus half the absolute sum of its off-rank entries (Baker et al., 2011).
        pivots = [
            diagonal + np.bincount(outside_rows, np.abs(values), n) / 2
            for diagonal, values in zip(diagonals, (outside_s, outside_m), strict=True)
        ]
        integers = {
            "start": start,
            "diagonal": np.flatnonzero(columns == rows.repeat(np.diff(start))),
            "column": columns,
            "outside_row": outside_rows,
            "outside_column": self.columns.local(outside_columns),
            "r_start": restriction.matrix.indptr,
            "r_column": np.pad(restriction.matrix.indices, (0, kernels.lib.TRANSFER_AHEAD)),
            "r_row": restriction.order,
        }
        if comm.any(len(integers["diagonal"]) != n):
            raise UnsupportedHierarchy("a level lacks an entry on its diagonal")
        reals = {"s": s, "pivots": np.stack([*diagonals, *pivots], axis=1)}
        reals |= {"r": restriction.matrix.data} | ({} if M is None else {"m": M.diagonal[2]})
        arrays = {"outside_s": outside_s, "outside_m": outside_m}
        arrays |= {name: x.astype(np.intc, copy=False) for name, x in integers.items()}
        arrays |= {name: x.astype(dtype, copy=False) for name, x in reals.items()}
        # These keep the arrays alive, since the struct has only pointers.
        self.buffers = {name: _pointer(kernels, x) for name, x in arrays.items()}
        sizes = {"n": n, "n_outside": len(outside_rows), "n_coarse": n_coarse}
        self.struct = kernels.ffi.new("Level *", sizes | self.buffers)
        # The ghost rows of x serve the matrix and the restriction in turns.
        self.x = zeros_in_lanes(max(self.columns.num_columns, self.restricted.num_columns), dtype)
        self.residual = zeros_in_lanes(self.restricted.num_columns, dtype)
        self.coarse = zeros_in_lanes(n_coarse, dtype)


class UnsupportedHierarchy(Exception):
    """The error for an AMG hierarchy that the lanes' kernels cannot work on."""


def _diagonalise(K: Array, mass: Array, nullspace_dim: int) -> tuple[Array, Array, Array]:
    """Diagonalise K and M = diag(mass) together. Return Z, and the diagonals of ZᵀK Z and ZᵀM Z.

    K is the coarsest stiffness matrix. The lumped mass may have zeros, so the columns z of Z solve
    M z = μ (K + shift · M) z. The modes of the null space get the smallest zᵀK z of the other
    modes, so that the coarse solve stays bounded.
    """
    ratios = K.diagonal()[mass > 0] / mass[mass > 0]
    # This is roughly the lowest eigenvalue. A much larger shift would cost that eigenvalue digits.
    shift = ratios.min() / len(K)
    scale = (K.diagonal() + shift * mass) ** -0.5
    masses, Z = linalg.eigh(
        np.diag(mass * scale**2), (K + np.diag(shift * mass)) * scale * scale[:, None]
    )
    # `eigh` makes zᵀ(K + shift · M) z = 1, so zᵀM z = μ and zᵀK z = 1 − shift · μ. The μ ascend, so
    # the null space comes last.
    energies = np.maximum(1 - shift * masses, EPS)
    if nullspace_dim:
        energies[-nullspace_dim:] = energies[: max(len(K) - nullspace_dim, 1)].min()
    return Z * scale[:, None], energies, np.maximum(masses, EPS * masses.max())


class _CoarsestLevel:
    """A direct solver for the coarsest level at any shift, by its dense eigendecomposition."""

    def __init__(self, comm: Communicator, level: CoarseLevel, nullspace_dim: int) -> None:
        start, columns, values = level.K.getValuesCSR()
        shape = len(start) - 1, level.K.size[1]
        low, high = level.K.getOwnershipRange()
        rows = sparse.csr_matrix((values, columns, start), shape).toarray()
        # Undo whatever shift the level's diagonal has at present.
        rows[np.arange(high - low), np.arange(low, high)] = level.stiffness
        K, mass = (np.concatenate(comm.mpi.allgather(x)) for x in (rows, level.mass))
        try:
            Z, self._energies, self._masses = comm.on_root(_diagonalise, K, mass, nullspace_dim)
        except linalg.LinAlgError:
            raise UnsupportedHierarchy("the coarsest level is not definite") from None
        self._comm = comm
        self._Z = np.ascontiguousarray(Z[low:high])

    def solve(self, ab: Array, rhs: Array) -> Array:
        """Return the solution in each lane, for that lane's right-hand side."""
        eigenvalues = self._energies[:, None] * ab[0] + self._masses[:, None] * ab[1]
        return self._Z @ (self._comm.sum(self._Z.T @ rhs) / eigenvalues)


class LaneVCycle:
    """The preconditioner and the matrix product for eight shifted systems.

    Attributes:
        kernels: The compiled kernels.
        dtype: The precision of the V-cycle, single or double. The products are in double.
        num_columns: The rows of a vector that has ghost rows after the owned ones.
    """

    def __init__(
        self,
        kernels: Kernels,
        dtype: type,
        pencil: Pencil,
        multigrid: ShiftedAMG,
        nullspace_dim: int,
    ) -> None:
        self.kernels = kernels
        self.dtype = dtype
        comm = pencil.comm
        S, M = pencil.S.split(), pencil.M.split()
        self._values = S.diagonal[2], M.diagonal[2]
        mass: SplitCSR | None = M
        diagonals = pencil.S.diagonal, pencil.M.diagonal
        self._levels: list[_AMGLevel] = []
        self._coarsest = _CoarsestLevel(comm, multigrid.levels[-1], nullspace_dim)
        for matrix, coarser in zip(multigrid.hierarchy.restrictions, multigrid.levels, strict=True):
            restriction = _Restriction(comm, matrix)
            self._levels.append(_AMGLevel(comm, kernels, dtype, S, mass, diagonals, restriction))
            S, mass, diagonals = SplitCSR.of(coarser.K), None, (coarser.stiffness, coarser.mass)
        self._finest = self._levels[0].columns
        self.num_columns = self._finest.num_columns

    def pointers(self, *arrays: Array | None) -> list[Any]:
        """Return contiguous arrays as arguments for the kernels, with NULL in place of None."""
        return [self.kernels.ffi.NULL if x is None else _pointer(self.kernels, x) for x in arrays]

    def product(self, ab: Array, x: Array, y: Array) -> None:
        """Write (a S + b M) x into y. x is in double, and its ghost rows are updated first."""
        self._finest.fill_ghosts(x)
        arrays = self.pointers(*self._values, ab, x, y)
        self.kernels.lib.product(self._levels[0].struct, *arrays)

    def direction_product(self, ab: Array, p: Array, q: Array) -> Array:
        """Do as `product`, for p in `dtype`. Return this rank's part of pᵀq, for each lane."""
        sums = np.empty(LANES)
        self._finest.fill_ghosts(p)
        arrays = self.pointers(*self._values, ab, p, q, sums)
        self.kernels.lib.direction_product(self._levels[0].struct, *arrays)
        return sums

    def apply(self, ab: Array, rhs: Array, *, is_mass_dominated: bool) -> tuple[Array, Array]:
        """Apply the V-cycle to `rhs`, which is in `dtype`.

        If all shifts are mass-dominated, the coarse levels are skipped, and only the two sweeps
        run.

        Returns:
            The result z, which the next call overwrites, and this rank's part of rhsᵀz for each
            lane.
        """
        sums = np.empty(LANES)
        return self._cycle(0, ab.astype(self.dtype), rhs, is_mass_dominated, sums), sums

    def _cycle(
        self,
        depth: int,
        ab: Array,
        rhs: Array,
        is_mass_dominated: bool = False,
        sums: Array | None = None,
    ) -> Array:
        """Return the result of the V-cycle from the level `depth` down, applied to `rhs`."""
        if depth == len(self._levels):
            return self._coarsest.solve(ab, rhs)
        lib, level = self.kernels.lib, self._levels[depth]
        c_ab, c_rhs, c_sums = self.pointers(ab, rhs, sums)
        x, residual, coarse = self.pointers(level.x, level.residual, level.coarse)
        residual_or_null = self.kernels.ffi.NULL if is_mass_dominated else residual
        lib.sweep_down(level.struct, c_ab, c_rhs, x, residual_or_null)
        level.columns.fill_ghosts(level.x)
        if not is_mass_dominated:
            lib.subtract_ghosts(level.struct, c_ab, x, residual)
            level.restricted.fill_ghosts(level.residual)
            lib.restrict_to(level.struct, residual, coarse)
            level.coarse[:] = self._cycle(depth + 1, ab, level.coarse)
            # The ghost rows of x collect the corrections to rows that other ranks own.
            ghost_correction = level.x[level.columns.num_owned : level.restricted.num_columns]
            ghost_correction[:] = 0
            lib.interpolate(level.struct, coarse, x)
            level.restricted.add_to_owners(ghost_correction, level.x)
            level.columns.fill_ghosts(level.x)
        lib.sweep_up(level.struct, c_ab, c_rhs, x, c_sums)
        return level.x[: level.columns.num_owned]
