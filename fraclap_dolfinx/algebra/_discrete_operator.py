"""The discrete operator A_h = M⁻¹S: a matrix pencil with its null space, solver and spectrum.

S and M are the stiffness and mass matrices on the free (unconstrained) dofs. This is the interface
through which the higher layers make shifted solves with a S + b M, and get an enclosure, which is
an interval that contains the non-zero eigenvalues. Vectors are in the scaled units of
`pencil/_units.py`, and ‖x‖ = (xᵀM x)^½. Eigenvalues, and the α and β of αA_h + β, are in the user's
units. See docs/method.md, where A_h is called A.
"""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from numbers import Real

from petsc4py import PETSc

import numpy as np

from .. import _checks as check
from .._arrays import TINY, Array, euclidean_norm
from .._errors import ConvergenceError
from .._margins import LOOSE_ENCLOSURE, SHARP_ENCLOSURE, EnclosureAccuracy
from ..scalar._functions import InversePower, SpectralFunction
from ..scalar._interval import Interval
from ..scalar._user import Phi, UserFunction
from .eigen._mass_bound import computed_mass_bound
from .eigen._spectrum import ExtremalEigensolver
from .pencil._nullspace import NullSpace
from .pencil._pencil import Pencil, ScaledMatrix, SolverHints
from .pencil._scaled_load import ScaledLoad, scale_load
from .pencil._serial import SerialPencil
from .runtime._garbage import free_dropped
from .runtime._options import Options
from .runtime._ownership import ResourceOwner
from .solvers._cholesky import SymbolicFactor
from .solvers._compile import CHOLESKY_SOURCE, Kernels, kernels
from .solvers._ksp import ShiftedKSP, ShiftedMatrix
from .solvers._policy import CG, is_default, names_factorisation
from .solvers._truth_solver import TruthSolver

# If a scaled load's component in the null space is under this, it is not worth a mass solve to find
# that component's exact fraction of the load.
_NEGLIGIBLE_FRACTION = 1e-9
# The relative tolerance of the mass solves that give a load's norm, for which a few digits suffice.
_MASS_SOLVE_TOLERANCE = 1e-8
# The relative residual that `solve_shifted` iterates towards: nearly that of a direct solver.
_SOLVE_TOLERANCE = 1e-12
# `solve_shifted` fails if its relative residual stagnates above this, which is half the digits,
# unless round-off explains the residual.
_MAX_RELATIVE_RESIDUAL = 1e-8
# A residual is attributed to round-off if it is within this factor of the round-off in computing
# it. The factor is generous, so that an ill-conditioned but correct solve raises no error.
_ROUNDOFF_FACTOR = 100


def _forget(reference: weakref.ref[object], name: str) -> None:
    """Drop an object's cached property, to free its memory."""
    if (owner := reference()) is not None:
        vars(owner).pop(name, None)


class DiscreteOperator(ResourceOwner):
    """The operator M⁻¹S, with a linear solver and an eigensolver that are made on first use.

    Every method is collective.

    Attributes:
        pencil: The matrices S and M.
        nullspace: The null space of S.
        range_dim: The rank of S.
        options: The user's options for PETSc.
    """

    def __init__(self, pencil: Pencil, nullspace: NullSpace, options: Options) -> None:
        self.pencil = pencil
        self.nullspace = nullspace
        self.comm = pencil.comm
        self.options = options
        self.range_dim = pencil.total - nullspace.dim
        self.on_destroy(free_dropped, self.comm)  # registered first, so that it runs last
        self.own(pencil)
        # Configure a throwaway KSP, so that an invalid option raises here and not in a later solve.
        if options.get("pc_type") or options.get("ksp_type"):
            with ShiftedMatrix(pencil) as matrix:
                ShiftedKSP("petsc_options", matrix, options, CG, 1).destroy()

    @cached_property
    def solver(self) -> TruthSolver:
        """The solver for shifted systems on the whole mesh."""
        return self.own(TruthSolver(self.pencil, self.nullspace, self.options))

    @cached_property
    def eigensolver(self) -> ExtremalEigensolver:
        """The solver for the extremal eigenvalues.

        It never uses a linear solver of the user's choice. With a weak or an indefinite
        preconditioner it could converge to an eigenvalue that is not the lowest, and every error
        bound rests on the lowest. If the user has chosen a direct solver, it uses the library's own
        Cholesky factorisation.
        """
        solver = self.solver
        if not is_default(self.options):
            options = Options("fraclap_eigen_")
            solver = TruthSolver(
                self.pencil, self.nullspace, options, factor=names_factorisation(self.options)
            )
            self.own(solver)
        return ExtremalEigensolver(solver, self.options)

    @cached_property
    def cholesky_kernels(self) -> Kernels | None:
        """The kernels of the Cholesky factors in lanes, or None if they do not compile."""
        return kernels(self.comm, "double", self.pencil.hints.cache_dir, CHOLESKY_SOURCE)

    @cached_property
    def symbolic_factor(self) -> SymbolicFactor:
        """The structure that all factors in lanes share. It copies S and M to every rank."""
        assert self.cholesky_kernels is not None
        self.on_destroy(_forget, weakref.ref(self), "symbolic_factor")
        return SymbolicFactor(self.cholesky_kernels, SerialPencil(self.pencil, self.nullspace))

    def interval(self, enclosure_accuracy: EnclosureAccuracy = LOOSE_ENCLOSURE) -> Interval:
        """Return an enclosure of the non-zero eigenvalues, or [1, 1] if there are none."""
        if not self.range_dim:
            return Interval(1.0, 1.0)
        return self.eigensolver.interval(enclosure_accuracy)

    @cached_property
    def _computed_mass_bound(self) -> float:
        return computed_mass_bound(self.pencil)

    @contextmanager
    def sharper_mass_bound(self) -> Iterator[None]:
        """Within a `with` block, use SLEPc's bound on λ_min(M, diag M) if that is sharper.

        A larger `Pencil.mass_lower_bound` gives smaller bounds on the M⁻¹ norms of residuals, and a
        smaller upper end of the enclosure.
        """
        usual_bound = self.pencil.mass_lower_bound
        self.pencil.set_mass_lower_bound(max(usual_bound, self._computed_mass_bound))
        try:
            yield
        finally:
            self.pencil.set_mass_lower_bound(usual_bound)

    def function(self, name: str, phi: Phi) -> SpectralFunction:
        """Validate a user's φ, and return it as a function that can be bounded on the spectrum.

        `phi` is a callable, or a number p that stands for λᵖ. `name` is its name in messages. A
        callable is sampled at once, on the sharpest enclosure, which may take an eigensolve.
        """
        with self.comm.collective_errors():
            is_text_or_object = not callable(phi) and np.asarray(phi).dtype.kind in "USO"
            if is_text_or_object and not isinstance(phi, Real):
                raise TypeError(f"{name} must be real, for a power, or callable, not {phi!r:.60}")
            power = None if callable(phi) else check.real(name, phi)
        self.comm.assert_same(**{name: power})
        if not callable(phi):
            return InversePower(-(power or 0.0))  # `InversePower(s)` is λ^-s
        function = self.comm.run_callback(UserFunction, phi, self.interval(SHARP_ENCLOSURE))
        self.comm.assert_close(name, function.reference_values)
        self.comm.assert_close(f"{name} at 0", np.float64(function.at_zero))
        return function

    def has_changed(self, phi: SpectralFunction) -> bool:
        """Return whether a user's φ has changed its values, as when a `Constant` in it was set."""
        return isinstance(phi, UserFunction) and self.comm.any(
            self.comm.run_callback(phi.has_changed)
        )

    @property
    def nullspace_defect(self) -> float:
        """A bound on ‖A_h z‖ for any unit z in the computed null space, in the user's units."""
        return self.pencil.units.eigenvalue(self.nullspace.defect)

    def rayleigh(self, x: Array, load: ScaledLoad) -> tuple[float, float]:
        """Return the Rayleigh quotient of x, and the component |xᵀr| / ‖x‖ of the load vector r.

        The quotient is in the user's units, and at least the lower end of the enclosure.
        """
        pencil = self.pencil
        mass, energy, overlap = self.comm.sum(
            [x @ pencil.mass(x), x @ pencil.stiffness(x), x @ load.vector]
        )
        mass = max(mass, TINY)
        theta = max(pencil.units.eigenvalue(float(energy / mass)), self.interval().lower)
        return theta, float(abs(overlap) / np.sqrt(mass))

    def nullspace_angle(self) -> float:
        """Bound the sine of the angle between the computed null space and the exact one.

        The bound is the residual over the spectral gap, as in the sin θ theorem of Davis and Kahan.
        """
        return self.nullspace_defect / self.interval().lower if self.range_dim else 0.0

    def load(
        self, b: Array, *, less: Array | None = None, jacobian_error: Array | None = None
    ) -> ScaledLoad:
        """Return the load vector `b − less`, scaled, and with its null-space component split off.

        `jacobian_error` is the relative error that the cells' Jacobians cause in the load's
        entries. By default it is that of the matrices.
        """
        return scale_load(self.pencil, self.nullspace, b, less, jacobian_error)

    def load_factor(self, loads: Sequence[ScaledLoad]) -> Array:
        """Return a square matrix F such that ‖F w‖ is the M-norm of Σ wᵢ fᵢ, for the loads fᵢ.

        FᵀF is the loads' Gram matrix, which takes one mass solve for each load. The exact norm is
        needed only to report which fraction of a load lies in the null space. So without a null
        space, F is just the diagonal matrix of the loads' `scale`, each of which bounds one norm.
        """
        scales = np.array([load.scale for load in loads])
        if not self.nullspace.dim:
            return np.diag(scales)
        coefficients = np.array([load.nullspace for load in loads])
        gram = coefficients @ coefficients.T
        for row, load in zip(gram, loads, strict=True):
            if self.range_dim and not load.is_zero:
                x = self.solver.solve(0.0, 1.0, load.vector, _MASS_SOLVE_TOLERANCE)
                row += self.comm.sum([other.vector @ x for other in loads])
        values, vectors = self.comm.on_root(np.linalg.eigh, gram)
        return np.sqrt(np.abs(values))[:, None] * vectors.T * scales

    def nullspace_fraction(self, load: ScaledLoad) -> float:
        """Return the fraction of a load's norm that lies in the null space, roughly if tiny."""
        nullspace_norm = euclidean_norm(load.nullspace)
        if nullspace_norm <= _NEGLIGIBLE_FRACTION:
            return nullspace_norm
        return min(nullspace_norm * load.scale / abs(self.load_factor([load]).item()), 1.0)

    def solve_shifted(self, alpha: float, beta: float, load: ScaledLoad) -> Array:
        """Solve (αA_h + β) x = M⁻¹r, to a relative residual of 1e-12 or round-off.

        r is the scaled load vector, so x lacks the factor `load.scale`. If β = 0, the load's
        component in the null space is ignored.

        Raises:
            ConvergenceError: If the residual stagnates above `_MAX_RELATIVE_RESIDUAL`, and far
                above round-off. Stagnation at a smaller residual is accepted.
        """
        x = np.zeros(self.pencil.size)
        self.interval()  # the eigensolver raises an error if S is indefinite
        if self.range_dim and not load.is_zero:
            a, b, divisor = self.pencil.units.normalised_shift(alpha, beta)
            target = _SOLVE_TOLERANCE * load.size
            x, residual, roundoff = self.solver.refine(a, b, load.vector, target)
            if residual > max(_MAX_RELATIVE_RESIDUAL * load.size, _ROUNDOFF_FACTOR * roundoff):
                raise ConvergenceError(
                    "the linear solver stalled at a relative residual of "
                    f"{residual / load.size:.1e}"
                )
            x /= divisor
        if beta:
            x += load.nullspace @ self.nullspace.rows / beta
        return x

    def inherit(self, old: "DiscreteOperator") -> None:
        """Reuse the AMG interpolation of an earlier operator on the same dofs, if it still fits."""
        if "solver" in vars(old):
            self.solver.inherit(old.solver)

    def restricted_to(self, is_kept: Array) -> "DiscreteOperator":
        """Return the operator on the dofs where `is_kept`, with the others constrained to zero.

        The null space of the result is not computed, so it may be used only with positive shifts.
        It is meant for preconditioners: it lacks the Jacobians' errors, which the error bounds
        need, and also AMG's near-null space and level of degree 1.
        """
        full = self.pencil
        global_rows = (full.offset + np.flatnonzero(is_kept)).astype(PETSc.IntType)
        rows = PETSc.IS().createGeneral(global_rows, self.comm.mpi)
        S, M = (
            ScaledMatrix(X.matrix.createSubMatrix(rows, rows), X.unit, X.row_sizes[is_kept])
            for X in (full.S, full.M)
        )
        rows.destroy()
        hints = SolverHints(full.hints.dimension, full.hints.degree, cache_dir=full.hints.cache_dir)
        pencil = Pencil(self.comm, S, M, hints)
        pencil.set_mass_lower_bound(full.mass_lower_bound)
        return DiscreteOperator(pencil, NullSpace(pencil, []), self.options)
