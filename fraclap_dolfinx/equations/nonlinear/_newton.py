"""Newton's method, which accepts a root only on the word of true Newton corrections.

The *correction* at a point x is J⁻¹R, for the Jacobian J and the residual R there, solved by GMRES
to a tenth or better. Let c be its norm in one field, and θ the ratio of c to the norm of the
correction that led to x. If the corrections go on shrinking like that, they add up to

    c / (1 − θ),

which is the estimate of the field's error (Deuflhard, Newton Methods for Nonlinear Problems,
Springer, 2004, section 2.1). It also holds at a multiple root, where θ does not tend to zero.

Far from a root, the line search of `_search.py` moves x. The preconditioned residual decides how
long that runs, but never whether a point is accepted. If the corrections stop shrinking because of
round-off, the method ends with their size as its error, whether or not that meets the tolerance.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, TINY, Array, euclidean_norm
from ...algebra.runtime._options import Options
from ...algebra.runtime._progress import SILENT, Progress
from ._interior_point import interior_point
from ._krylov import JacobianSolver
from ._options import positive_option
from ._problem import AlgebraicProblem, Iterate, Tolerances
from ._search import search

# The default limit on the steps.
_MAX_ITERATIONS = 50
# The same with bounds, where the edge of a contact set moves only a few cells in each step.
_MAX_ITERATIONS_WITH_BOUNDS = 500
# The fraction of the tolerance for Newton's method. The rest is for the rational approximants.
_NEWTON_FRACTION = 0.5
# The search aims at this multiple of the tolerance. The first correction gains the rest.
_SEARCH_TARGET = 10.0
# One search reduces the residual by at least this factor, so that it is worth its set-up.
_MAX_SEARCH_REDUCTION = 1e-2
# It reduces it by at most this factor. Then the scaling of the equations is out of date.
_MIN_SEARCH_REDUCTION = 1e-10
# The relative accuracy of a correction, if the Jacobian is known to be definite.
_CORRECTION_RTOL = 0.1
# The same for any other Jacobian, where a nearly singular mode may be a small part of the residual.
_INDEFINITE_CORRECTION_RTOL = 1e-3
# There a correction is also accurate to this fraction of the tolerance. Such a mode then spoils the
# result only if the preconditioner underrates it by as much.
_INDEFINITE_FRACTION = 1e-5
# A correction far above the tolerance is solved up to this accuracy, which saves Newton steps.
_MIN_CORRECTION_RTOL = 1e-6
# The corrections have stalled if θ is above this value.
_MAX_CONTRACTION = 0.95
# In the error estimate θ is at most this value, so that a correction far under the tolerance
# passes.
_MAX_ESTIMATED_CONTRACTION = 0.99
# A correction within this factor of the round-off is due to it, since round-off is only sampled.
_ROUNDOFF_FACTOR = 100.0
# Round-off is at least that of an operator with this condition number, since a coarse mesh or an
# equation without an operator still has round-off from its other terms.
_MIN_CONDITION_NUMBER = 1e4
# A residual whose sum is under this fraction of its absolute sum counts as balanced: it does not
# push the solution along the null space. The value leaves room for round-off.
_BALANCE_TOLERANCE = 1e-8
# The multiples of the preconditioner's step by which a start may move along a null vector. That
# step has about the size that the lowest regular mode would give.
_DRIFT_LENGTHS = 1.0, 1e2, 1e4, 1e6
# Round-off can have swamped a load only if both it and a field have grown by this factor. A start
# that is nearly a root has a tiny residual, which need not fall.
_SUSPECT_GROWTH = 1e3
# A load is swamped if round-off exceeds this fraction of it.
_SWAMPED_FRACTION = 1e-2
# The result is then refused, unless round-off leaves it a digit.
_MAX_RESULT_ROUNDOFF = 0.1


class Correction(NamedTuple):
    """J⁻¹ times a load, and its norm in each field. The norms are inf if the solve has failed."""

    step: Array
    norms: Array


class Root(NamedTuple):
    """The result of Newton's method.

    Attributes:
        errors: The estimated error of each field. Round-off may leave it above the tolerance.
        failure: The cause for which the method has failed, or "".
    """

    iterate: Iterate
    errors: Array
    failure: str = ""


class Newton:
    """Newton's method for one problem and one tolerance.

    Every method is collective.

    Attributes:
        iterations: The number of steps so far.
    """

    def __init__(
        self,
        problem: AlgebraicProblem,
        solver: JacobianSolver,
        tolerances: Tolerances,
        options: Options,
        progress: Progress = SILENT,
    ) -> None:
        self._problem, self._system, self._solver = problem, problem.system, solver
        self._tolerances, self._options, self._progress = tolerances, options, progress
        self._linearisation = problem.linearisation
        default = _MAX_ITERATIONS if problem.bounds is None else _MAX_ITERATIONS_WITH_BOUNDS
        self._max_iterations = int(positive_option(options, "snes_max_it") or default)
        self.iterations = 0
        self._largest_norms, self._roundoff = np.zeros((2, len(self._system.fields)))

    def correction(self, iterate: Iterate, load: Array) -> Correction:
        """Return J⁻¹ times a load, at the problem's latest iterate.

        The step has no part along a null vector of J. What the preconditioner would put there still
        counts in the norms, so that a load which no step can balance is not overlooked.
        """
        system, linearisation = self._system, self._linearisation
        failed = Correction(0 * iterate.x, np.full(len(iterate.norms), np.inf))
        if not system.comm.any(np.where(iterate.is_inactive, load, 0.0)):
            return Correction(failed.step, np.zeros(len(iterate.norms)))
        if not iterate.is_finite:
            return failed

        def targets(norms: Array) -> Array:
            requested = self._tolerances.at(np.maximum(iterate.norms, norms)) + TINY
            largest = fraction = _CORRECTION_RTOL
            if not linearisation.preconditioner.is_definite:
                largest, fraction = _INDEFINITE_CORRECTION_RTOL, _INDEFINITE_FRACTION
            rtol = fraction / max((norms / requested).max(), fraction / largest)
            rtol = max(rtol, _MIN_CORRECTION_RTOL)
            scales = np.maximum(requested, norms)
            return rtol * euclidean_norm(norms / (scales + TINY)) * scales

        if (step := self._solver.solve(load, targets, iterate.is_inactive)) is None:
            return failed
        norms = system.norms(step)
        if linearisation.null_vectors.vectors:
            norms += system.norms(self._drift(iterate, load - linearisation.jacobian(step)))
        return Correction(step, norms)

    def _drift(self, iterate: Iterate, load: Array) -> Array:
        """Return what the preconditioner would put along the null vectors, for a load."""
        step = self._linearisation.preconditioner(load, iterate.is_inactive)
        return self._linearisation.null_vectors.part_of(step)

    def _start(self, x: Array) -> Iterate:
        """Return the first iterate.

        No step moves along a null vector of J. But if the load pushes that way, a bound or a
        nonlinear term may hold it further on. So the start is moved, ever further, until one does.
        """
        system, problem, linearisation = self._system, self._problem, self._linearisation
        iterate = problem.iterate_at(x)
        count = len(linearisation.null_vectors.vectors)
        if not iterate.is_finite or not count:
            return iterate
        r = iterate.residual
        sums = system.comm.sum(
            [[z @ r, abs(z) @ abs(r)] for z in linearisation.null_vectors.vectors]
        )
        is_balanced = (abs(sums[:, 0]) <= _BALANCE_TOLERANCE * sums[:, 1]).all()
        if is_balanced or (problem.bounds is None and system.is_linear_in(system.inputs)):
            return iterate
        drift = self._drift(iterate, r)
        if problem.bounds is not None:
            ahead = np.where(drift > 0, *problem.bounds)
            if system.comm.any(is_held := np.isfinite(ahead) & (drift != 0)):
                return problem.iterate_at(np.where(is_held, ahead, iterate.x))
        for length in _DRIFT_LENGTHS:
            moved = problem.iterate_at(iterate.x - length * drift)
            if moved.is_finite and len(linearisation.null_vectors.vectors) < count:
                return moved
        return problem.iterate_at(x)

    def _with_zeros(self, iterate: Iterate, fraction: float) -> Iterate | None:
        """Return the iterate with its shrunken fields set to zero, if that solves their equations.

        A field has shrunk if its norm is at most `fraction` times its largest so far. A field that
        tends to zero would never get a small relative error.
        """
        self._largest_norms = np.maximum(self._largest_norms, iterate.norms)
        has_shrunk = (iterate.norms > 0) & (iterate.norms <= fraction * self._largest_norms)
        is_zeroed = self._system.expand(has_shrunk) & iterate.is_inactive
        if not self._system.comm.any(is_zeroed & (iterate.x != 0)):
            return None
        x = np.where(is_zeroed, 0.0, iterate.x)
        if self._problem.bounds is not None:
            x = np.clip(x, *self._problem.bounds)
        is_solved = not self._system.comm.any(
            is_zeroed & ((self._problem.residual(x) != 0) | (x != 0))
        )
        return self._problem.iterate_at(x) if is_solved else None

    def _measure_roundoff(self, iterate: Iterate) -> bool:
        """Set each field's level of round-off, and return whether the residual is round-off."""
        system = self._system
        loads = system.roundoff(self._problem.inputs(iterate.x))
        steps = (self._linearisation.precondition(load, iterate.is_inactive) for load in loads)
        intervals = (operator.A_h.interval() for operator in system.operators)
        condition_number = max([_MIN_CONDITION_NUMBER, *(i.upper / i.lower for i in intervals)])
        levels = np.nan_to_num(np.sum([system.norms(step) for step in steps], axis=0), posinf=0.0)
        self._roundoff = _ROUNDOFF_FACTOR * (levels + EPS * condition_number * iterate.norms)
        return self._problem.is_roundoff(iterate.residual * iterate.is_inactive, loads)

    def _contracts(self, iterate: Iterate, before: Array, after: Array) -> bool:
        """Return whether the second of two corrections is smaller, in units of the tolerance."""
        scales = self._tolerances.at(np.maximum(iterate.norms, before)) + self._roundoff
        scales = np.where(scales > 0, scales, np.inf)
        with np.errstate(all="ignore"):
            sizes = [np.hypot.reduce(norms / scales) for norms in (before, after)]
        return bool(sizes[1] < _MAX_CONTRACTION * sizes[0])

    def _polish(self, iterate: Iterate) -> Root:
        """Take full steps while their corrections shrink, until the tolerance is met."""
        problem = self._problem
        correction = self.correction(iterate, iterate.residual)
        while correction.norms.any():
            if not iterate.is_finite:
                cause = "values of F or of its derivative that are not finite"
                return Root(iterate, correction.norms, cause)
            trial, following = iterate, correction
            if np.isfinite(correction.norms).all():
                trial = problem.iterate_at(iterate.x - correction.step)
                trial = self._with_zeros(trial, EPS) or trial
                following = self.correction(trial, trial.residual)
            with np.errstate(all="ignore"):
                ratios = np.fmin(following.norms / correction.norms, _MAX_ESTIMATED_CONTRACTION)
                errors = following.norms / (1 - ratios)
            requested = self._tolerances.at(trial.norms)
            if (errors <= _NEWTON_FRACTION * requested).all():
                self.iterations += 1
                return Root(trial, errors)
            pair = correction.norms, following.norms
            if self.iterations >= self._max_iterations or not self._contracts(iterate, *pair):
                iterate = problem.iterate_at(iterate.x)
                residual_is_roundoff = self._measure_roundoff(iterate)
                # A field that is pure round-off may have hidden the progress of the others.
                if self.iterations >= self._max_iterations or not self._contracts(iterate, *pair):
                    sizes = np.maximum(*pair)
                    is_settled = (sizes <= self._roundoff) | (errors <= requested)
                    if residual_is_roundoff or is_settled.all():
                        return Root(iterate, sizes)
                    has_solved = np.isfinite(correction.norms).all()
                    cause = "corrections that do not shrink" if has_solved else self._solver.failure
                    return Root(iterate, sizes, cause)
            iterate, correction = trial, following
            self.iterations += 1
        return Root(iterate, correction.norms)

    def _checked_for_cancellation(self, root: Root, start: Iterate) -> Root:
        """Return a root with the effect of round-off added, if that has swamped an equation's load.

        If J is singular and there is no root, x can grow until round-off hides the load. The
        corrections are then small beside x, so they alone would accept it.
        """
        system, problem, iterate = self._system, self._problem, root.iterate
        loads = _SWAMPED_FRACTION * system.load_norms(start.residual * start.is_inactive)
        residuals = system.load_norms(iterate.residual * iterate.is_inactive)
        has_grown = (iterate.norms > _SUSPECT_GROWTH * start.norms).any()
        if not has_grown or not ((residuals > loads) & (loads > 0)).any():
            return root
        before, now = (sum(system.roundoff(problem.inputs(one.x))) for one in (start, iterate))
        limits = np.maximum(loads, _SUSPECT_GROWTH * system.load_norms(np.abs(before)))
        is_swamped = (system.load_norms(np.abs(now)) > limits)[loads > 0]
        effect = self.correction(iterate, is_swamped.any() * now * system.random_state)
        # Round-off is a rough load, so a large one may still leave a few digits of the result.
        if is_swamped.all() and not (effect.norms <= _MAX_RESULT_ROUNDOFF * iterate.norms).all():
            return root._replace(failure="a result that is only round-off")
        return root._replace(errors=root.errors + effect.norms)

    def _report(self, iterations: int, scaled_error: float) -> None:
        self._progress.converging(scaled_error, f"{self.iterations + iterations} steps")

    def solve(self, x: Array) -> Root:
        """Search from x and test the result, in turns, until a root is accepted or both fail."""
        system, preconditioner = self._system, self._linearisation.preconditioner
        iterate = self._start(x)
        self._largest_norms = np.maximum(self._largest_norms, iterate.norms)
        start = iterate
        has_tested, may_go_inside = False, self._problem.bounds is not None
        while True:
            failure, remaining = "", self._max_iterations - self.iterations
            if iterate.is_finite and remaining > 0:
                step = self._linearisation.precondition(iterate.residual, iterate.is_inactive)
                guess = np.minimum(system.norms(step), TINY**-0.5)
                requested = self._tolerances.at(np.maximum(iterate.norms, guess)) + self._roundoff
                reduction = _SEARCH_TARGET / max((guess / (requested + TINY)).max(), 1.0)
                if has_tested or reduction < _MAX_SEARCH_REDUCTION:
                    reduction = np.clip(reduction, _MIN_SEARCH_REDUCTION, _MAX_SEARCH_REDUCTION)
                    iterate, count, failure, achieved = search(
                        self._problem, iterate, reduction, remaining, self._options, self._report
                    )
                    if failure == "DIVERGED_LINEAR_SOLVE" and preconditioner.strengthen():
                        self.iterations += count
                        continue
                    self.iterations += max(count, 1)
                    iterate = self._with_zeros(iterate, EPS) or iterate
                    if achieved <= reduction:
                        has_tested = False
                        continue
                    failure *= achieved > _MAX_SEARCH_REDUCTION
            root, has_tested = self._polish(iterate), True
            iterate = root.iterate
            if not root.failure:
                return self._checked_for_cancellation(root, start)
            if self.iterations >= self._max_iterations:
                failure = "DIVERGED_MAX_IT"
            elif may_go_inside and iterate.is_finite and (failure or preconditioner.is_factor):
                iterate, count = interior_point(self._problem, self._solver, iterate)
                self.iterations += count
                has_tested = may_go_inside = False
                continue
            if failure or not iterate.is_finite:
                if zeroed := self._with_zeros(iterate, self._tolerances.rtol):
                    return self._polish(zeroed)
                is_named = not np.isfinite(root.errors).all() and "shrink" not in root.failure
                return root if is_named else root._replace(failure=failure)
