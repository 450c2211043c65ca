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
from ..pencil._pencil import CSR, Pencil
from ..runtime._all_to_all import StarForest
from ..runtime._communicator import Communicator
from ._amg import CoarseLevel, ShiftedAMG
from ._compile import Kernels

# The number of systems solved at once, as in `_lanes.c`. Eight doubles fill a 64-byte cache line.
LANES = 8
_C_ARRAYS = {np.dtype(np.float32): "float[]", np.dtype(np.float64): "double[]"}


def zeros_in_lanes(rows: int, dtype: type) -> Array:
    """Return zeros of shape (rows, LANES), aligned so that no row straddles two cache lines."""
    itemsize = np.dtype(dtype).itemsize
    storage: Array = np.zeros(LANES * (rows + 1), dtype)
    # Skip entries of the spare row until the address is a multiple of a row's bytes.
    first = -storage.ctypes.data % (LANES * itemsize) // itemsize
    return storage[first : first + LANES * rows].reshape(rows, LANES)


class _LocalCSR:
    """A rank's rows of a CSR matrix, with the owned columns numbered before the ghosts."""

    def __init__(self, comm: Communicator, matrix: PETSc.Mat, adopted: CSR | None = None) -> None:
        csr: CSR = adopted or matrix.getValuesCSR()
        start, columns, self.values = csr
        low, high = matrix.getOwnershipRangeColumn()
        self.num_owned = high - low
        self._forest: StarForest | None = None
        self.ghost_entries = np.zeros(0, dtype=int)  # the entries in ghost columns
        # For each ghost entry, whether it is stored before the owned columns of its row.
        self.is_before_owned = np.zeros(0, dtype=bool)
        ghost_columns = self.ghost_entries
        if comm.mpi.size > 1:
            self.ghost_entries = np.flatnonzero((columns < low) | (columns >= high))
            self.is_before_owned = columns[self.ghost_entries] < low
            global_columns = columns[self.ghost_entries]
            ghost_columns, ghost_indices = np.unique(global_columns, return_inverse=True)
            columns -= low
            columns[self.ghost_entries] = self.num_owned + ghost_indices
            self._forest = StarForest(comm, self.num_owned, ghost_columns)
        self.start, self.columns = (x.astype(np.intc, copy=False) for x in (start, columns))
        self.num_columns = self.num_owned + len(ghost_columns)

    def sorted_by_last_column(self) -> tuple[Array, sparse.csr_matrix]:
        """Return the permutation that sorts the rows by their last column, and the sorted matrix.

        GAMG numbers its aggregates at random. In that order, a restriction's rows would cause many
        cache misses.
        """
        # A row's last entry is at start[i + 1] − 1. The leading 0 also serves empty first rows.
        last_columns = np.r_[0, self.columns][self.start[1:]]
        order = np.argsort(last_columns, kind="stable")
        shape = len(order), self.num_columns
        return order, sparse.csr_matrix((self.values, self.columns, self.start), shape)[order]

    def fill_ghosts(self, x: Array) -> None:
        """Update the ghost rows of x, which follow the owned ones, with their owners' values."""
        if self._forest is not None:
            x[self.num_owned : self.num_columns] = self._forest.get(x)

    def add_to_owners(self, ghosts: Array, x: Array) -> None:
        """Add values for the ghost columns to their owners' rows of x."""
        if self._forest is not None:
            self._forest.merge(np.add, ghosts, x)


class _AMGLevel:
    """One level's matrices as the C struct `Level` of `_lanes.c`, with its work vectors.

    `matrix` is the level's stiffness matrix, and `m` has the mass matrix's values on the same
    sparsity pattern. On coarse levels `m` is None, since their mass matrix is diagonal.
    `diagonals` has the diagonals of both matrices. The C file describes the struct's members.
    """

    def __init__(
        self,
        kernels: Kernels,
        dtype: type,
        matrix: _LocalCSR,
        m: Array | None,
        diagonals: tuple[Array, Array],
        restriction: _LocalCSR,
    ) -> None:
        self.matrix = matrix
        self.restriction = restriction
        n = matrix.num_owned
        order, sorted_restriction = restriction.sorted_by_last_column()
        n_coarse = len(order)
        ghost_entry_rows = np.searchsorted(matrix.start, matrix.ghost_entries, side="right") - 1
        entry_rows = np.arange(n, dtype=np.intc).repeat(np.diff(matrix.start))
        # A sweep is local to a rank. It converges on any partition if each row divides by its
        # diagonal plus half the absolute sum of its off-rank entries (Baker et al., 2011).
        pivots = []
        for diagonal, values in zip(diagonals, (matrix.values, m), strict=True):
            if values is None:
                pivots.append(diagonal)
            else:
                ghost_sums = np.bincount(ghost_entry_rows, np.abs(values[matrix.ghost_entries]), n)
                pivots.append(diagonal + ghost_sums / 2)
        num_leading_ghosts = np.bincount(ghost_entry_rows[matrix.is_before_owned], minlength=n)
        integers = {
            "start": matrix.start,
            "first": matrix.start[:-1] + num_leading_ghosts,
            "diagonal": np.flatnonzero(matrix.columns == entry_rows),
            "column": matrix.columns,
            "outside": matrix.ghost_entries,
            "outside_row": ghost_entry_rows,
            "r_start": sorted_restriction.indptr,
            "r_column": np.pad(sorted_restriction.indices, (0, kernels.lib.TRANSFER_AHEAD)),
            "r_row": order,
        }
        if len(integers["diagonal"]) != n:
            raise UnsupportedHierarchy("a level lacks an entry on its diagonal")
        reals = {"s": matrix.values, "pivots": np.stack([*diagonals, *pivots], axis=1)}
        reals |= {"r": sorted_restriction.data} | ({} if m is None else {"m": m})
        ffi = kernels.ffi
        c_array_type = _C_ARRAYS[np.dtype(dtype)]
        self._buffers = {}  # these keep the arrays alive, since the struct has only pointers
        for member, array in integers.items():
            self._buffers[member] = ffi.from_buffer("int[]", array.astype(np.intc, copy=False))
        for member, array in reals.items():
            self._buffers[member] = ffi.from_buffer(c_array_type, array.astype(dtype, copy=False))
        sizes = {"n": n, "n_outside": len(ghost_entry_rows), "n_coarse": n_coarse}
        self.struct = ffi.new("Level *", sizes | self._buffers)
        # The ghost rows of x serve the matrix and the restriction in turns.
        self.x = zeros_in_lanes(max(matrix.num_columns, restriction.num_columns), dtype)
        self.residual = zeros_in_lanes(restriction.num_columns, dtype)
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
        self._finest = _LocalCSR(comm, pencil.S.matrix, pencil.S.adopted)
        self.num_columns = self._finest.num_columns
        self._m = (pencil.M.adopted or pencil.M.matrix.getValuesCSR())[2]
        matrix, m, diagonals = self._finest, self._m, (pencil.S.diagonal, pencil.M.diagonal)
        self._levels: list[_AMGLevel] = []
        self._coarsest = _CoarsestLevel(comm, multigrid.levels[-1], nullspace_dim)
        for restriction, coarse_level in zip(
            multigrid.hierarchy.restrictions, multigrid.levels, strict=True
        ):
            local_restriction = _LocalCSR(comm, restriction)
            coarser = _LocalCSR(comm, coarse_level.K)
            with comm.collective_errors():
                level = _AMGLevel(kernels, dtype, matrix, m, diagonals, local_restriction)
            self._levels.append(level)
            matrix, m, diagonals = coarser, None, (coarse_level.stiffness, coarse_level.mass)

    def pointers(self, *arrays: Array | None) -> list[Any]:
        """Return contiguous arrays as arguments for the kernels, with NULL in place of None."""
        ffi = self.kernels.ffi
        return [ffi.NULL if x is None else ffi.from_buffer(_C_ARRAYS[x.dtype], x) for x in arrays]

    def product(self, ab: Array, x: Array, y: Array) -> None:
        """Write (a S + b M) x into y. x is in double, and its ghost rows are updated first."""
        self._finest.fill_ghosts(x)
        arrays = self.pointers(self._finest.values, self._m, ab, x, y)
        self.kernels.lib.product(self._levels[0].struct, *arrays)

    def direction_product(self, ab: Array, p: Array, q: Array) -> Array:
        """Do as `product`, for p in `dtype`. Return this rank's part of pᵀq, for each lane."""
        sums = np.empty(LANES)
        self._finest.fill_ghosts(p)
        arrays = self.pointers(self._finest.values, self._m, ab, p, q, sums)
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
        level.matrix.fill_ghosts(level.x)
        if not is_mass_dominated:
            lib.subtract_ghosts(level.struct, c_ab, x, residual)
            level.restriction.fill_ghosts(level.residual)
            lib.restrict_to(level.struct, residual, coarse)
            level.coarse[:] = self._cycle(depth + 1, ab, level.coarse)
            # The ghost rows of x collect the corrections to rows that other ranks own.
            ghost_correction = level.x[level.matrix.num_owned : level.restriction.num_columns]
            ghost_correction[:] = 0
            lib.interpolate(level.struct, coarse, x)
            level.restriction.add_to_owners(ghost_correction, level.x)
            level.matrix.fill_ghosts(level.x)
        lib.sweep_up(level.struct, c_ab, c_rhs, x, c_sums)
        return level.x[: level.matrix.num_owned]
