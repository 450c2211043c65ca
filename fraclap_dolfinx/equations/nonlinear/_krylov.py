"""Linear solves with the Jacobian J, by GMRES in a norm that measures each field's error.

GMRES (Saad and Schultz, SIAM J. Sci. Stat. Comput., 1986) runs on W P J W⁻¹. The left
preconditioner P approximates J⁻¹. The diagonal matrix W is the square root of the lumped mass
matrix, divided by each field's allowed error. So the units of the equations do not matter, and no
iterations are spent on oscillatory residuals that hardly change the solution.

Several solves with one Jacobian, such as the stages of a Rosenbrock step, recycle their Krylov
vectors: each solve starts from the least-squares solution in the span of the earlier vectors.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from petsc4py import PETSc

import numpy as np
from scipy.linalg import lapack

from ..._arrays import TINY, Array
from ...algebra.runtime._failures import reason_name
from ...algebra.runtime._options import Options, Settings
from ...algebra.runtime._ownership import ResourceOwner
from ...poles._shell import ShellMatrix
from ..preconditioners._fallback import FallbackPreconditioner
from ..system._jacobian import Jacobian
from ..system._null_vectors import NullVectors
from ..system._system import System
from ._options import explaining_petsc_errors

# The defaults for GMRES. The restart length is generous, since restarts would cost iterations.
KRYLOV_SETTINGS: Settings = {
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_atol": 0.0,
}
# A field's allowed error is at least this fraction of its preconditioned residual. A field that is
# zero or pure round-off would otherwise have a tolerance that cannot be met.
_MIN_ALLOWED_FRACTION = 1e-13
# An allowed error under this value counts as zero, since it is close to underflow.
_NEGLIGIBLE_ALLOWED = TINY**0.9
# The smallest divisor in W. It leaves room for the mass matrix's factor before overflow.
_MIN_DIVISOR = 1e-295
# The most Krylov vectors that are recycled. Each costs the memory of two state vectors.
_MAX_RECYCLED = 24
# The smallest pivot in the Cholesky factor of the recycled products' Gram matrix. It drops
# combinations that are nearly linearly dependent.
_DEPENDENCE_TOLERANCE = 1e-6
# The relative size of the values that replace exact zeros where the Jacobian is not finite. It is
# far under round-off, but its low powers do not underflow.
_PERTURBATION = 1e-30
# The cause of a failure, worded for an error message.
UNSOLVED = "a linear system that could not be solved"


def shell_matrix(
    system: System, action: Callable[[Array], Array], size: int | None = None
) -> PETSc.Mat:
    """Return a matrix-free PETSc matrix for a linear map, by default of states. Collective."""
    size = system.size if size is None else size
    matrix = ShellMatrix.of(action, (size, int(system.comm.sum(size))), 1, system.comm.mpi)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, False)
    return matrix


def _least_squares(gram: Array, rhs: Array) -> Array:
    """Solve normal equations with a unit diagonal, without their nearly dependent combinations."""
    factor, order, rank, _ = lapack.dpstrf(gram, _DEPENDENCE_TOLERANCE)  # pivoted Cholesky
    kept, solution = order[:rank] - 1, np.zeros(len(rhs))
    if rank:
        solution[kept] = lapack.dpotrs(factor[:rank, :rank], rhs[kept])[0]
    return solution


class Linearisation(ResourceOwner):
    """The present Jacobian on the free entries, with its preconditioner.

    Every method is collective.

    Attributes:
        null_vectors: Those of `find_null_vectors`, for as long as later Jacobians have them too.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.preconditioner = self.own(FallbackPreconditioner(system))
        self.null_vectors = NullVectors(system, np.zeros(system.size, dtype=bool), [])

    def linearise(self, input_coefficients: Sequence[float], accuracy: float) -> bool:
        """Set up the Jacobian at the present inputs and powers. Return whether it is finite.

        `accuracy` is the relative error that the preconditioner's iterative solves may leave.
        """
        self.is_free = self.system.is_free
        if self._set_jacobian(Jacobian(self.system, input_coefficients), accuracy):
            return True
        # UFL's derivative of |u|ᵖ u is 0 · ∞ at u = 0. So perturb the zeros by two tiny amounts. If
        # no block more than doubles at the smaller one, the derivative has a finite limit.
        with self._perturbed_zeros(_PERTURBATION):
            first = Jacobian(self.system, input_coefficients).block_norms
        with self._perturbed_zeros(_PERTURBATION**2):
            second = Jacobian(self.system, input_coefficients)
            return bool((second.block_norms <= 2 * first).all()) and self._set_jacobian(
                second, accuracy
            )

    def _set_jacobian(self, jacobian: Jacobian, accuracy: float) -> bool:
        self.jacobian, self._accuracy = jacobian, accuracy
        if jacobian.is_finite:
            self.preconditioner.prepare(jacobian, self.is_free, accuracy)
            if self.null_vectors.vectors:
                self.find_null_vectors(
                    self.system.expand(self.null_vectors.has_field) & self.is_free
                )
        return jacobian.is_finite

    @contextmanager
    def _perturbed_zeros(self, fraction: float) -> Iterator[None]:
        """Replace the zeros in the inputs and powers by tiny values, within a `with` block.

        The values are about `fraction` times the largest value of the same function. For a function
        that is all zero, `_PERTURBATION` takes the place of that largest value.
        """
        comm = self.system.comm
        arrays = [
            function.x.array for function in self.system.with_dependent_powers(self.system.inputs)
        ]
        zeros = [np.flatnonzero(values == 0) for values in arrays]
        try:
            for values, indices in zip(arrays, zeros, strict=True):
                random_factors = np.random.default_rng(0).uniform(1, 2, len(indices))
                largest = comm.max(np.abs(values)) or _PERTURBATION
                values[indices] = fraction * largest * random_factors
            yield
        finally:
            for values, indices in zip(arrays, zeros, strict=True):
                values[indices] = 0

    def find_null_vectors(self, is_free: Array) -> None:
        """Look for null vectors of J among the fields whose entries are all free.

        The sparse terms are tested alone too, so that a power's round-off hides no weak reaction.
        """
        J = self.jacobian
        self.null_vectors = NullVectors(
            self.system, is_free, [lambda x: J.apply_rows(J.changes(x)), J]
        )

    def precondition(self, residual: Array, is_free: Array | None = None) -> Array:
        """Return P times a residual, less its part along the null vectors.

        `is_free` may restrict P to fewer free entries.
        """
        x = self.preconditioner(residual, self.is_free if is_free is None else is_free)
        return x - self.null_vectors.part_of(x) if self.null_vectors.vectors else x

    def add_diagonal(self, diagonal: Array) -> None:
        """Add a diagonal matrix to the present Jacobian. Only the LU factor can follow that."""
        self.jacobian = self.jacobian.plus_diagonal(diagonal)
        self.find_null_vectors(np.zeros(self.system.size, dtype=bool))  # there are none
        if not self.preconditioner.is_factor:
            self.preconditioner.strengthen()
        self.preconditioner.prepare(self.jacobian, self.is_free, self._accuracy)

    @property
    def obstacle(self) -> str:
        """The sentence that says why the preconditioner could not be strengthened, or ""."""
        reason = self.preconditioner.obstacle
        return reason and f"The preconditioner may not suit this Jacobian, and {reason}"


class JacobianSolver(ResourceOwner):
    """The weighted, preconditioned solver for J x = r: GMRES, or the type of KSP in `options`.

    Every method is collective.
    """

    def __init__(self, linearisation: Linearisation, options: Options | None = None) -> None:
        self._linearisation, self._system = linearisation, linearisation.system
        self._options = options = options or Options("fraclap_correction_")
        self._norm_weights = self._system.weights * self._system.expand(
            [field.lumping_factor**0.5 for field in self._system.fields]
        )
        # The vectors x and P J x, by rows. The operating system allocates a row on its first use.
        self._recycled = np.empty((2, _MAX_RECYCLED, self._system.size))
        self._num_recycled = 0
        self._is_free: Array | None = None
        self._recycled_for: Jacobian | None = None
        self._has_own_limit = options.get("ksp_max_it") is not None
        with self.destroyed_on_error():
            matrix = self.own(shell_matrix(self._system, self._weighted_product))
            self._x, self._b = map(self.own, matrix.createVecs())
            self._ksp = self.own(PETSc.KSP().create(self._system.comm.mpi))
            self._ksp.setOptionsPrefix(options.prefix)
            self._ksp.setOperators(matrix)
            settings = {**KRYLOV_SETTINGS, "ksp_type": "gmres", "pc_type": "none"}
            with self._explaining(), options.active(settings):
                self._ksp.setFromOptions()
                self._ksp.setUp()

    def _explaining(self) -> AbstractContextManager[None]:
        return explaining_petsc_errors("a linear solve with the Jacobian failed", self._options)

    def _precondition(self, residual: Array) -> Array:
        return self._linearisation.precondition(residual, self._is_free)

    def _preconditioned_product(self, x: Array) -> Array:
        """Return P J x."""
        return self._precondition(self._linearisation.jacobian(x))

    def _weighted_product(self, weighted: Array) -> Array:
        """Apply W P J W⁻¹, and keep the pair (x, P J x) for recycling."""
        x = weighted / self._weights
        product = self._preconditioned_product(x)
        if (count := self._num_recycled) < _MAX_RECYCLED:
            self._recycled[0, count], self._recycled[1, count] = x, product
            self._num_recycled += 1
        return product * self._weights

    def approximate_norms(self, x: Array) -> Array:
        """Return each field's norm in its lumped mass matrix."""
        return self._system.comm.euclidean_norms(self._system.split(x * self._norm_weights))

    def _set_weights(self, y: Array, allowed: Array) -> None:
        """Set W from each field's `allowed` error, for the preconditioned residual y.

        The allowed error is raised to a small fraction of the field's part of y. If both are zero,
        P J is applied to y, at most once for each other field, until the coupling gives it a part.
        """
        allowed = np.maximum(allowed, _MIN_ALLOWED_FRACTION * self.approximate_norms(y))
        for _ in allowed[1:]:
            if allowed.min() < _NEGLIGIBLE_ALLOWED:
                y = self._preconditioned_product(y)
                allowed = np.maximum(allowed, _MIN_ALLOWED_FRACTION * self.approximate_norms(y))
        self._weights = self._norm_weights / self._system.expand(np.maximum(allowed, _MIN_DIVISOR))

    def _recycled_guess(self, y: Array) -> tuple[Array, Array]:
        """Return the best initial guess x in the recycled span, and its residual y − P J x."""
        comm = self._system.comm
        x, products = self._recycled[:, : self._num_recycled]
        weighted = products * self._weights
        lengths = np.maximum(comm.euclidean_norms(weighted), TINY)
        weighted /= lengths[:, None]
        normal = comm.sums(gram=weighted @ weighted.T, rhs=weighted @ (y * self._weights))
        combination = comm.on_root(_least_squares, *normal.values()) / lengths
        return combination @ x, y - combination @ products

    def _try(self, residual: Array, targets: Callable[[Array], Array]) -> Array | None:
        """Solve with the present preconditioner, and return None on failure."""
        system, ksp, preconditioner = self._system, self._ksp, self._linearisation.preconditioner
        y = self._precondition(residual)
        if not system.is_finite(y):
            return None
        if not system.comm.any(y):
            return y
        self._set_weights(y, targets(self.approximate_norms(y)) / preconditioner.underestimation)
        start, y = self._recycled_guess(y) if self._num_recycled else (0.0, y)
        self._b.array[:] = y * self._weights
        limit = None if self._has_own_limit else preconditioner.max_iterations
        ksp.setTolerances(rtol=0.0, atol=1.0, max_it=limit)
        with self._explaining():
            ksp.solve(self._b, self._x)
        system.counts.krylov_iterations += ksp.getIterationNumber()
        x = start + self._x.array_r / self._weights
        return x if ksp.getConvergedReason() > 0 and system.is_finite(x) else None

    def solve(
        self, residual: Array, targets: Callable[[Array], Array], is_free: Array | None = None
    ) -> Array | None:
        """Return J⁻¹ times a residual, or None if that fails even with the best preconditioner.

        `targets` maps the fields' norms of the preconditioned residual to their allowed errors.
        `is_free` may restrict the solve to fewer free entries, and must not change while J stays.
        """
        linearisation = self._linearisation
        self._is_free = is_free
        if self._recycled_for is not linearisation.jacobian:
            self._num_recycled, self._recycled_for = 0, linearisation.jacobian
        while (x := self._try(residual, targets)) is None:
            self._num_recycled = 0
            if not linearisation.preconditioner.strengthen():
                break
        return x

    @property
    def failure(self) -> str:
        """The cause of the last failed solve, for an error message."""
        reason = self._ksp.getConvergedReason()
        name = f" ({reason_name(PETSc.KSP, reason)})" if reason < 0 else ""
        return UNSOLVED + name
