"""The matrix pencil (S, M): the stiffness and mass matrices on the free (unconstrained) dofs.

The matrices act on free vectors, which are NumPy arrays with an entry for each row that this rank
owns. Besides products, this module bounds three things without a solve. Let D = diag M, and let γ
be a lower bound on the eigenvalues of D⁻¹M.

- The dual norm of a residual r: (rᵀM⁻¹r)^½ ≤ ‖(γD)^-½ r‖₂. For finite elements, γ does not depend
  on the size of the cells (Wathen, Realistic eigenvalue bounds for the Galerkin mass matrix, IMA J.
  Numer. Anal., 1987).
- The largest eigenvalue of M⁻¹S, by Gershgorin's theorem: λ_max ≤ maxᵢ Σⱼ |Sᵢⱼ| / (γ Dᵢᵢ).
- The round-off in the products S x and M x.

See "Avoiding solves with the mass matrix" in docs/method.md.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ..._margins import (
    CANCELLATION_TOLERANCE,
    ENTRY_ROUNDOFF,
    GERSHGORIN_MARGIN,
    JACOBIAN_ERROR_FACTOR,
)
from ..runtime._communicator import Communicator
from ..runtime._ownership import ResourceOwner
from ._units import Units

CSR = tuple[Array, Array, Array]  # the row pointers, column indices and values of a sparse matrix
# A matrix K counts as symmetric if K x and Kᵀx differ by less than this fraction of each row's
# absolute sum, for a random x. That leaves ample room for the round-off of assembly.
_SYMMETRY_TOLERANCE = 1e-12
# The ratio of the units of S and M must lie between these two. That leaves room in double precision
# for the eigenvalues in the user's units, which are that ratio times the scaled eigenvalues.
_UNIT_RATIO_RANGE = 1e-290, 1e290
# PETSc's product with a dense matrix reads the sparse one once for this many vectors, which halves
# the time for each. More at once gain nothing.
PRODUCT_BLOCK_SIZE = 4
# With fewer rows on each rank, setting up that product takes longer than it saves.
_MIN_BLOCK_PRODUCT_ROWS = 10_000


class SplitCSR(NamedTuple):
    """A rank's rows of a square sparse matrix, in the two blocks in which PETSc stores them.

    Attributes:
        diagonal: The entries in the columns that this rank owns, with local column numbers.
        off_diagonal: The other entries, with global column numbers.
    """

    diagonal: CSR
    off_diagonal: CSR

    @classmethod
    def of(cls, matrix: PETSc.Mat) -> "SplitCSR":
        """Return copies of a matrix's blocks."""
        start, columns, values = matrix.getValuesCSR()
        low, high = matrix.getOwnershipRange()
        is_owned = (low <= columns) & (columns < high)
        others = np.flatnonzero(~is_owned)
        others_start = np.searchsorted(others, start).astype(start.dtype)
        return cls(
            (start - others_start, columns[is_owned] - low, values[is_owned]),
            (others_start, columns[others], values[others]),
        )


class ScaledMatrix:
    """A distributed matrix that has been divided by `unit`.

    The caller divides, usually so that the largest absolute row sum is about 1.

    Attributes:
        row_sizes: The sum of the absolute values in each row, constrained columns included.
        row_errors: A bound on each row's round-off, in a product with entries of size 1.
        adopted: The CSR arrays, if PETSc uses them without a copy. They must not be changed.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        unit: float,
        row_sizes: Array,
        row_errors: Array | None = None,
        adopted: SplitCSR | None = None,
    ) -> None:
        self._row_errors = row_errors
        self.adopted = adopted
        self.matrix = matrix
        self.unit = unit
        self.row_sizes = row_sizes
        diagonal = matrix.getDiagonal()
        self.diagonal: Array = diagonal.array.copy()
        diagonal.destroy()

    @property
    def row_errors(self) -> Array:
        return ENTRY_ROUNDOFF * self.row_sizes if self._row_errors is None else self._row_errors

    def split(self) -> SplitCSR:
        """Return this rank's two blocks, which must not be changed."""
        return self.adopted or SplitCSR.of(self.matrix)

    def csr(self) -> CSR:
        """Return this rank's rows with global column numbers. They must not be changed."""
        is_whole = self.matrix.comm.size == 1
        return self.adopted.diagonal if self.adopted and is_whole else self.matrix.getValuesCSR()


@dataclass(frozen=True)
class SolverHints:
    """The facts about the discretisation that the choice and set-up of linear solvers need.

    Attributes:
        dimension: The mesh's dimension, which decides the fill-in of a factorisation.
        degree: The polynomial degree of the elements.
        near_nullspace: For a vector-valued problem, a function that returns the near-null space for
            AMG, such as the rigid motions.
        p1_interpolation: A function of the block size. It returns the interpolation matrix from the
            elements of degree 1, whose dofs are a subset of the rows, and that subset.
        cache_dir: The folder of the compiled forms, where the lanes' kernels are kept too.
    """

    dimension: int
    degree: int = 1
    near_nullspace: Callable[[], list[Array]] | None = None
    p1_interpolation: Callable[[int], tuple[PETSc.Mat, Array]] | None = None
    cache_dir: Path | None = None


@dataclass(frozen=True)
class PencilFingerprint:
    """The data that a reduced model keeps of its pencil, in place of the matrices.

    They suffice to check that a saved model belongs to an operator, and to bound the dual norm of a
    linear functional.

    Attributes:
        probe: A random free vector.
        stiffness: The product of S with the probe.
        mass: The product of M with the probe.
        units: The divisors of S and M.
        dual_weights: `Pencil.dual_weights`, converted to apply to a load in the user's units.
    """

    probe: Array
    stiffness: Array
    mass: Array
    units: Units
    dual_weights: Array


class _PlacedArrays:
    """A context manager in which PETSc vectors use NumPy arrays as their storage.

    An interrupt may skip `__exit__`, so `__enter__` first resets any array that is still in place.
    """

    def __init__(self, vectors: list[PETSc.Vec], arrays: tuple[Array, ...]) -> None:
        self._vectors, self._arrays = vectors, arrays

    def __enter__(self) -> list[PETSc.Vec]:
        for vector, array in zip(self._vectors, self._arrays, strict=True):
            vector.resetArray()
            vector.placeArray(array)
        return self._vectors

    def __exit__(self, *exception: object) -> None:
        for vector in self._vectors:
            vector.resetArray()


class Pencil(ResourceOwner):
    """The matrices S and M, each divided by its own unit. All methods work in those scaled units.

    Attributes:
        size: The number of rows on this rank.
        largest: The largest number of rows on any rank.
        total: The number of rows on all ranks together.
        offset: The global index of this rank's first row.
        jacobian_error: The relative error of each row of M from round-off in the cells' Jacobians,
            in addition to `ENTRY_ROUNDOFF`.
        mass_lower_bound: γ, a lower bound on the eigenvalues of D⁻¹M, where D = diag M. It is 1,
            which is usually no bound, until the caller sets it by `set_mass_lower_bound`.
        dual_weights: The diagonal of (γD)^-½.
        roundoff_weights: Two rows, whose products with x² are the squares of `roundoff`.
        upper: An upper bound on the eigenvalues of M⁻¹S.
    """

    def __init__(
        self,
        comm: Communicator,
        stiffness: ScaledMatrix,
        mass: ScaledMatrix,
        hints: SolverHints,
        jacobian_error: Array | float = 0.0,
    ) -> None:
        self.comm = comm
        self.S, self.M = stiffness, mass
        self.hints = hints
        self.jacobian_error = jacobian_error
        self.units = Units(stiffness.unit, mass.unit)
        self.size, self.total = sizes = mass.matrix.getSizes()[0]
        self.offset = mass.matrix.getOwnershipRange()[0]
        self.largest = int(comm.max(self.size))
        # The two vectors that `as_petsc` points at other arrays. The diagonals are placeholders.
        self._wrappers = [
            PETSc.Vec().createWithArray(
                scaled.diagonal, sizes, scaled.matrix.block_size, self.comm.mpi
            )
            for scaled in (stiffness, mass)
        ]
        for scaled, wrapper in zip((stiffness, mass), self._wrappers, strict=True):
            self.on_destroy(setattr, scaled, "adopted", None)
            self.own(scaled.matrix)
            self.own(wrapper)
        probe = self.random(seed=1)
        self._probe_and_products = (
            probe,
            self._check_matrix("a", stiffness, probe),
            self._check_matrix("m", mass, probe),
        )
        if not _UNIT_RATIO_RANGE[0] < self.units.eigenvalue(1.0) < _UNIT_RATIO_RANGE[1]:
            raise ValueError("the ratio of a to m is beyond double precision: rescale them")
        self.set_mass_lower_bound(1.0)

    @cached_property
    def fingerprint(self) -> PencilFingerprint:
        """The data that a reduced model keeps of the pencil."""
        return PencilFingerprint(
            *self._probe_and_products, self.units, self.units.scaled_load(self.dual_weights)
        )

    def _check_matrix(self, name: str, assembled: ScaledMatrix, probe: Array) -> Array:
        """Return a matrix's product with the probe, after cheap checks of the matrix.

        The matrix is also marked as symmetric for PETSc. `name` is the user's name for its form,
        which is "a" for S and "m" for M.

        Raises:
            ValueError: If it is not symmetric, or its diagonal shows that it is not definite.
        """
        product = self.times(assembled.matrix, probe)
        transposed = np.empty_like(probe)
        with self.as_petsc(probe, transposed) as vectors:
            assembled.matrix.multTranspose(*vectors)
        if self.comm.any(np.abs(product - transposed) > _SYMMETRY_TOLERANCE * assembled.row_sizes):
            raise ValueError(f"{name} is not symmetric")
        # Periodic constraints may merge a cell's dofs into one, whose row of S is only round-off.
        cancels = (name == "a") & (np.abs(product) <= CANCELLATION_TOLERANCE * assembled.row_sizes)
        if self.comm.any((assembled.diagonal < 0) & ~cancels):
            raise not_positive(name)
        if self.comm.any((assembled.row_sizes == 0) | (assembled.diagonal == 0) & ~cancels):
            raise ValueError(
                f"{name} is singular: it is zero on some free dofs, and must be positive definite. "
                "Does its measure or its coefficient leave out a part of the mesh?"
            )
        for option in (PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL):
            assembled.matrix.setOption(option, True)
        return product

    def set_mass_lower_bound(self, gamma: float) -> None:
        """Set γ ≤ λ_min(M, diag M), and recompute the weights and bounds that depend on it."""
        self.mass_lower_bound = gamma
        self.dual_weights = 1 / np.sqrt(gamma * self.M.diagonal)
        errors = [
            self.S.row_errors,
            (ENTRY_ROUNDOFF + JACOBIAN_ERROR_FACTOR * self.jacobian_error) * self.M.row_sizes,
        ]
        self.roundoff_weights = (np.array(errors) * self.dual_weights) ** 2
        # Gershgorin's theorem bounds the eigenvalues of D⁻¹M from above by Γ. The secant of x^-½ on
        # [γ, Γ], for `apply_inverse_root_mass`, is ℓ(x) = γ^-½ (1 − `_secant_slope` · (x − γ)).
        gershgorin = self.comm.max(self.M.row_sizes / self.M.diagonal)
        sqrt_Gamma = np.sqrt(max(gershgorin, gamma) * GERSHGORIN_MARGIN)
        self._secant_slope = float(1 / (sqrt_Gamma * (sqrt_Gamma + np.sqrt(gamma))))
        self.upper = self.comm.max(self.S.row_sizes / self.M.diagonal) / gamma * GERSHGORIN_MARGIN

    def random(self, seed: int) -> Array:
        """Return a random free vector, with entries uniform between -1 and 1.

        It is reproducible for the same partition. The callers' seeds are arbitrary.
        """
        generator = np.random.default_rng([seed, self.comm.mpi.rank])
        return generator.uniform(-1, 1, self.size)

    def as_petsc(self, x: Array, y: Array) -> _PlacedArrays:
        """Return a context manager that wraps two contiguous arrays as PETSc vectors, uncopied.

        The vectors are the same two in every call, so such blocks cannot be nested.
        """
        return _PlacedArrays(self._wrappers, (x, y))

    def times(self, matrix: PETSc.Mat, x: Array, out: Array | None = None) -> Array:
        """Return any matrix on the free dofs times x, or times each row of x. Collective."""
        y = np.empty_like(x) if out is None else out
        if x.ndim == 1:
            with self.as_petsc(x, y) as vectors:
                matrix.mult(*vectors)
        elif len(x) > 1 and self.largest >= _MIN_BLOCK_PRODUCT_ROWS:
            self._times_block(matrix, x, y)
        else:
            for row, product in zip(x, y, strict=True):
                self.times(matrix, row, product)
        return y

    def _times_block(self, matrix: PETSc.Mat, x: Array, y: Array) -> None:
        """Write the products with the rows of x into y, which PETSc sees as dense matrices."""
        assert x.flags.c_contiguous and y.flags.c_contiguous  # or PETSc would get copies
        sizes = (self.size, self.total), (PETSc.DECIDE, len(x))
        with ExitStack() as stack:
            columns, products = PETSc.Mat(), PETSc.Mat()
            for dense, rows in ((columns, x), (products, y)):
                stack.callback(dense.destroy)
                dense.createDense(sizes, array=rows.T, comm=self.comm.mpi)
            matrix.matMult(columns, products)

    @cached_property
    def entries(self) -> int:
        """The global number of non-zeros of S. The first access is collective."""
        return int(self.S.matrix.getInfo()["nz_used"])

    def stiffness(self, x: Array, out: Array | None = None) -> Array:
        """Return S x. Collective."""
        return self.times(self.S.matrix, x, out)

    def shifted(self, a: float, b: float, x: Array) -> Array:
        """Return (a S + b M) x, without forming that matrix. Collective."""
        product, mass_product = self.stiffness(x), self.mass(x)
        if a != 1:
            product *= a
        mass_product *= b
        return np.add(product, mass_product, out=product)

    def mass(self, x: Array, out: Array | None = None) -> Array:
        """Return M x. Collective."""
        return self.times(self.M.matrix, x, out)

    def local_dual_norm_squared(self, residual: Array) -> float:
        """Return this rank's contribution to the square of `dual_norm`."""
        weighted = residual * self.dual_weights
        return float(weighted @ weighted)

    def dual_norm(self, residual: Array) -> float:
        """Return an upper bound on a residual's M⁻¹ norm, (rᵀM⁻¹r)^½. Collective."""
        return float(np.sqrt(self.comm.sum(self.local_dual_norm_squared(residual))))

    def apply_inverse_root_mass(self, residual: Array) -> None:
        """Map a residual, or each row, in place to a vector whose 2-norm bounds its M⁻¹ norm.

        With D = diag M and X = D^-½ M D^-½, the M⁻¹ norm of r is ‖X^-½ D^-½ r‖₂. This method
        replaces r by ℓ(X) D^-½ r, where ℓ is the secant of x^-½ over the spectrum of X. The secant
        lies above that convex function. For smooth residuals the bound is sharper than `dual_norm`,
        by a factor of 3 for Q1 elements in 2D and of 5 in 3D. It costs one product with M.
        Collective.
        """
        product = self.mass(residual / self.M.diagonal)
        product *= self._secant_slope
        residual *= 1 + self._secant_slope * self.mass_lower_bound
        residual -= product
        residual *= self.dual_weights

    @cached_property
    def lumping_factor(self) -> float:
        """The factor c for which the lumped matrix c diag M has the total mass of M. Collective."""
        diagonal = self.M.diagonal
        total, trace = self.comm.sum([self.mass(np.ones_like(diagonal)).sum(), diagonal.sum()])
        return float(total / trace)

    def smooth_residual_ratio(self) -> float:
        """Return the bound of `apply_inverse_root_mass` over `dual_norm`, for a smooth residual.

        On a smooth vector, D⁻¹M acts like the number `lumping_factor`, so the ratio is √γ times the
        secant at that number. Collective.
        """
        return 1 - self._secant_slope * (self.lumping_factor - self.mass_lower_bound)

    def local_roundoff_squared(self, x: Array) -> Array:
        """Return this rank's contributions to the squares of the two norms of `roundoff`."""
        return self.roundoff_weights @ (x * x)

    def roundoff(self, x: Array) -> Array:
        """Return bounds on the M⁻¹ norms of the round-off in S x and in M x. Collective."""
        return np.sqrt(self.comm.sum(self.local_roundoff_squared(x)))


def not_positive(name: str) -> ValueError:
    """Return the error for a form with a negative eigenvalue."""
    return ValueError(f"{name} is not positive definite: it has a negative eigenvalue")
