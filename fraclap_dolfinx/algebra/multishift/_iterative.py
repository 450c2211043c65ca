"""The shifted solves of a rational approximant, by the operator's own linear solver.

This is the alternative to storing a Cholesky factor for each shift. With the stiffness and mass
matrices S and M, solve k is (αₖS + βₖM) x = b for a load b. The systems are solved in batches of as
many as the solver has SIMD lanes, which is eight or one (see `solvers/_lanes.py`). Each solve has a
target for the M⁻¹ norm of its residual, and may start from a combination of earlier solutions
(`_warm_start.py`).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._arrays import TINY, Array
from ...scalar._rational import Shift
from .._discrete_operator import DiscreteOperator
from ..solvers._policy import MIN_ACTIVE_LANES, is_default
from ..solvers._truth_solver import MIN_RTOL, order_by_shift
from ._sums import ShiftedSolution, ShiftSolver
from ._warm_start import WarmStartCache

# The KSP is asked for this fraction of a solve's target residual. That is a margin, since the KSP
# measures the Euclidean norm, and the target is in the M⁻¹ norm.
_TARGET_FRACTION = 0.8


def _unconverged(norms: Array, targets: Array) -> Array:
    """Return the indices of the residual norms that exceed their targets, or are NaN.

    The result is empty if the ratios of norm to target are at most 1 on average.
    """
    with np.errstate(over="ignore"):
        is_met_on_average = np.mean(norms / np.maximum(targets, TINY)) <= 1
    return np.flatnonzero(~((norms <= targets) | is_met_on_average))


class IterativeShiftSolver(ShiftSolver):
    """A `ShiftSolver` that uses the operator's `TruthSolver`.

    A batch may mix several shifts and several loads. The targets give each solve an equal fraction
    of the total error, so a batch has to meet them only on average. `numbers` are always indices
    into `shifts`. Every method is collective.
    """

    def __init__(
        self,
        A_h: DiscreteOperator,
        shifts: Sequence[Shift],
        warm_start: WarmStartCache | None = None,
    ) -> None:
        """`shifts` has each solve's (α, β). A `warm_start` allows only one load in each call."""
        self.pencil = A_h.pencil
        self.nullspace = A_h.nullspace
        self._solver = A_h.solver
        self._shifts = np.array(shifts)
        self._has_default_options = is_default(A_h.options)
        self._warm_start = warm_start if warm_start and warm_start.depth else None

    def _batches(self, numbers: Array) -> list[Array]:
        """Split the solves into batches of similar shifts, as arrays of indices into `numbers`.

        The largest shifts, which are the cheapest, come last, in the batch that may not be full.
        """
        width = self._solver.lane_count
        return np.split(order_by_shift(self._shifts[numbers]), range(width, len(numbers), width))

    def _dual_norms(self, residuals: Sequence[Array] | Array) -> Array:
        squares = [self.pencil.local_dual_norm_squared(r) for r in residuals]
        return np.sqrt(self.pencil.comm.sum(squares))

    def _solve(self, numbers: Array, loads: list[Array], targets: Array) -> Array:
        """Return the solutions of one batch, by rows, without checking their true residuals."""
        solver = self._solver
        shifts = self._shifts[numbers]
        residuals = loads
        x = self._warm_start.guess(numbers, loads) if self._warm_start else None
        if x is not None:
            residuals = list(solver.residuals(shifts, loads, x))
        norms = self._dual_norms(residuals)
        pending = _unconverged(norms, targets)
        # The lanes stop when the Euclidean norm of the n ratios of residual to tolerance is 1.
        # Their mean is then at most 1/√n, so each tolerance can be √n times larger.
        loosening = np.sqrt(len(pending)) if len(pending) >= MIN_ACTIVE_LANES else 1.0
        rtols = _TARGET_FRACTION * loosening * targets[pending] / norms[pending]
        rtols = np.maximum(rtols, MIN_RTOL)
        corrections = solver.solve_many(shifts[pending], [residuals[j] for j in pending], rtols)
        if x is None and len(pending) == len(loads):
            return corrections
        x = np.zeros((len(loads), self.pencil.size)) if x is None else x
        for j, correction in zip(pending, corrections, strict=True):
            x[j] += correction
        return x

    def _solve_and_check(
        self, numbers: Array, loads: list[Array], targets: Array
    ) -> tuple[Array, Array]:
        """Solve one batch, and apply iterative refinement where a true residual is too large.

        A residual at the level of round-off is left as it is. The solutions are also stored for
        later warm starts.

        Returns:
            The solutions by rows, and this rank's contributions to their squared residual norms.
        """
        solver, pencil = self._solver, self.pencil
        shifts = self._shifts[numbers]
        x = self._solve(numbers, loads, targets)
        products = solver.petsc_products(shifts, x)

        def residual(j: int) -> Array:
            difference = loads[j] - products[j]
            self.nullspace.remove_from_load(difference)
            return difference

        squares = np.array([pencil.local_dual_norm_squared(residual(j)) for j in range(len(x))])
        norms = np.sqrt(pencil.comm.sum(squares))
        for j in _unconverged(norms, targets).tolist():
            if not norms[j] <= pencil.roundoff(x[j]) @ shifts[j]:
                a, b = shifts[j]
                x[j] += solver.refine(a, b, residual(j), targets[j])[0]
                products[j] = solver.product(a, b, x[j])
                squares[j] = pencil.local_dual_norm_squared(residual(j))
        if self._warm_start:
            self._warm_start.add(numbers, x, products)
        return x, squares

    def solved(
        self, numbers: Sequence[int], loads: Array, targets: Array
    ) -> Iterator[ShiftedSolution]:
        # List every pair of a solve k and a load i.
        all_k = np.repeat(numbers, len(loads))
        all_i = np.tile(range(len(loads)), len(numbers))
        for indices in self._batches(all_k):
            k, i = all_k[indices], all_i[indices]
            x, squares = self._solve_and_check(k, [loads[index] for index in i], targets[i, k])
            yield from map(ShiftedSolution, k.tolist(), i.tolist(), x, squares)

    def combine(
        self, load_weights: Array, loads: Array, solution_weights: Array, targets: Array
    ) -> Array:
        """Return `solution_weights @ X`, where row k of X is solve k of `load_weights[k] @ loads`.

        No error bound is computed. The true residuals are checked only if the user's options may
        have loosened the solves.
        """
        total = np.zeros((len(solution_weights), self.pencil.size))
        for numbers in self._batches(np.arange(len(self._shifts))):
            rows = load_weights[numbers] @ loads
            if self._has_default_options:
                x = self._solve(numbers, list(rows), targets[numbers])
                if self._warm_start:
                    products = self._solver.products(self._shifts[numbers], x)
                    self._warm_start.add(numbers, x, products)
            else:
                x = self._solve_and_check(numbers, list(rows), targets[numbers])[0]
            total += solution_weights[:, numbers] @ x
        return total
