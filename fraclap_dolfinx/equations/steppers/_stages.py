"""The linear systems of an implicit step, for the DAE G(t, y, y′) = 0 of `_dae.py`.

Each stage solves with W = ∂G/∂y + shift · ∂G/∂y′, where the *shift* is a multiple of 1/h for the
step size h. The DAE's linear equations are eliminated in closed form, so GMRES solves only for the
fields u.
"""

import operator

import numpy as np

from ..._arrays import TINY, Array
from ...algebra.runtime._options import Options
from ...algebra.runtime._ownership import ResourceOwner
from ..dae._dae import FirstOrderDAE, StepFailure
from ..dae._state import State
from ..nonlinear._krylov import JacobianSolver, Linearisation
from ..system._jacobian import MAX_INPUT_COEFFICIENT, Jacobian

# A linear solve may leave this fraction of the step's allowed error, so that it hardly disturbs the
# error estimate.
_LINEAR_SOLVE_FRACTION = 0.03
# Relative to a field's change in the step, a linear solve may leave at most this many times `rtol`.
# Many short steps would otherwise add up their errors. The preconditioner's solves are as accurate.
_LINEAR_RTOL_FACTOR = 10.0
# It need not be under this many times `rtol`. That covers the tightest stage of a cautious step, in
# which u′ must be accurate relative to itself.
_MIN_RTOL_FACTOR = 3e-5
# The upper limit of that relative error, which keeps the solves accurate at a loose `rtol`.
_MAX_LINEAR_RTOL = 1e-2
# In units of the allowed errors, a field that hardly changes is solved for at most this much more
# accurately than the others. A smaller fraction would ask for round-off.
_MIN_SOLVE_FRACTION = 1e-7
# The reason for the failure of a tiny step, worded for an error message.
_TOO_SHORT = "such short steps are beyond double precision, unless you rescale the time"


class StageSolver(ResourceOwner):
    """The solver with W, at one state and one shift at a time.

    Every method is collective.
    """

    def __init__(
        self, dae: FirstOrderDAE, linearisation: Linearisation, options: Options, rtol: float
    ) -> None:
        self._dae, self._system, self._linearisation = dae, dae.system, linearisation
        self._accuracy = min(_LINEAR_RTOL_FACTOR * rtol, _MAX_LINEAR_RTOL)
        self._min_accuracy = min(_MIN_RTOL_FACTOR * rtol, self._accuracy)
        self._solver = self.own(JacobianSolver(linearisation, options))
        self._shift = 0.0
        self._jacobian: Jacobian | None = None  # the linearisation's, as long as that is W

    def linearise(self, shift: float) -> None:
        """Set up W at the point where the DAE's `equations` were evaluated last."""
        self._shift, self._jacobian = shift, None
        self._largest_changes = np.zeros(len(self._system.fields))
        if not self._linearisation.linearise(self._dae.input_coefficients(shift), self._accuracy):
            is_tiny = max(self._dae.input_coefficients(shift)) >= MAX_INPUT_COEFFICIENT
            raise StepFailure(_TOO_SHORT if is_tiny else "the derivative of F is not finite")
        self._jacobian = self._linearisation.jacobian

    @property
    def is_singular(self) -> bool:
        """Whether W has null vectors, so that a solve may leave a part of its residual."""
        return bool(self._linearisation.null_vectors.vectors)

    def is_outdated(self) -> bool:
        """Return whether W would differ at the point where the `equations` were evaluated last."""
        return any(block.is_stale() for block in self._linearisation.jacobian.blocks)

    def _targets(self, allowed: Array, changes: Array) -> Array:
        """Return the errors that a solve may leave, if it changes the fields by about `changes`.

        All fields get one accuracy relative to their changes. Otherwise the error in a large field
        could be large beside a small one that is computed from it. An error in u causes one in u′
        that is `shift` times as large, so the tolerance of a controlled u′ counts for u too.
        """
        limits = np.full(len(changes), np.inf)
        for (i, row), limit in zip(self._dae.controlled, allowed, strict=True):
            limits[i] = min(limits[i], _LINEAR_SOLVE_FRACTION * limit / self._shift**row)
        self._largest_changes = changes = np.maximum(self._largest_changes, changes)
        # Python's floats overflow to inf without a warning.
        largest_ratio = max(map(operator.truediv, changes.tolist(), (limits + TINY).tolist()))
        # A field that starts from zero has no allowed error yet, so it can't set the accuracy.
        accuracy = min(max(1 / (largest_ratio + TINY), self._min_accuracy), self._accuracy)
        floors = _MIN_SOLVE_FRACTION * min(accuracy * largest_ratio, 1.0) * limits
        return np.maximum(accuracy * changes, floors)

    def solve(self, residual: Array, allowed: Array | None) -> Array:
        """Return W⁻¹ times a residual of the DAE, well within the `allowed` errors.

        Without `allowed`, the preconditioner stands in for the solve. The Dirichlet dofs are solved
        for first, and their effect moves to the right-hand side.
        """
        dae, system, linearisation = self._dae, self._system, self._linearisation
        equations = np.concatenate([stack[-1] for stack in dae.unpack(residual).stacks])
        u = np.where(system.is_dirichlet, equations, 0.0)
        # The inputs' changes if the free dofs of u stay fixed.
        known = dae.inputs(dae.unpack(dae.back_substitute(residual, u, self._shift)))
        counts = system.comm.sum(list(map(np.count_nonzero, known))).tolist()
        changes = {
            f: system.fields[i].dofs.to_owned(x)
            for f, i, x, count in zip(
                system.inputs, system.input_fields, known, counts, strict=True
            )
            if count
        }
        load = equations - linearisation.jacobian.residual_change(changes)
        free: Array | None
        if allowed is None:
            # This keeps the part along the null vectors, and so shows a load that nothing balances.
            preconditioner = linearisation.preconditioner
            free = preconditioner(load, linearisation.is_free) * preconditioner.underestimation
        else:
            free = self._solver.solve(load, lambda norms: self._targets(allowed, norms))
        if free is None or not system.is_finite(free):
            raise StepFailure(f"of {self._solver.failure}")
        return dae.back_substitute(residual, u + free, self._shift)

    def effect(self, state: State, shift: float, load: Array) -> Array:
        """Return the norms of about W⁻¹ times a load in F. W is set up if it is not at hand."""
        dae = self._dae
        if shift != self._shift or self._jacobian is not self._linearisation.jacobian:
            dae.equations(state.time, state.vector)
            self.linearise(shift)
        zero = np.zeros(len(state.vector))
        change = self.solve(dae.residual(zero, zero, load), None)
        # A jump of u on the Dirichlet dofs counts, but not one of u′, which follows from a bend.
        count = len(self._system.fields)
        return np.r_[self._system.norms(dae.values(change)), dae.error_norms(change)[count:]]
