"""The default method: Galerkin projection onto a rational Krylov space with adaptive poles.

For the stiffness matrix S, the mass matrix M, the load vector b and the shifts tₖ, the space is

    span{M⁻¹b, (S + t₁M)⁻¹b, (S + t₂M)⁻¹b, …}.

With its Ritz pairs (θⱼ, zⱼ), φ(A) M⁻¹b is approximated by Σ φ(θⱼ) (zⱼᵀb) zⱼ for every target
function φ, where A = M⁻¹S. See Güttel, "Rational Krylov approximation of matrix functions:
numerical methods and optimal pole selection", GAMM-Mitt., 2013, and docs/method.md.

This module is the method's strategy for the greedy algorithm of `_greedy.py`: it measures the
scaled error (the error over the allowed error), and sets each solve's tolerance. `_shifts.py` picks
the shifts. The *residual at a shift* t is that of the Galerkin solution of (S + tM) w = b.

The constants below are heuristics. They trade basis vectors against solver iterations, and the
truth of no bound depends on them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.pencil._scaled_load import ScaledLoad
from ..algebra.solvers._policy import lanes_are_worthwhile
from ..online.certificate._projection import GalerkinProjection
from ..scalar._functions import SpectralFunction, families
from ..scalar._interval import Interval
from ._basis import IncrementalBasis
from ._greedy import TARGET_FRACTION, GreedyLimits, GreedyStep, allowed_error, run_greedy
from ._shifts import ShiftChoice, ShiftSelector
from ._task import BasisBuilder, ReducedBasis, TargetFunctions

# At first the error is estimated for at most this many of the target functions, which keeps a step
# cheap. A certificate checks all of them, and adds the worst to those that are monitored.
_MAX_MONITORED_FUNCTIONS = 9
# The density of the samples of λ in an estimate, relative to the usual density of a bound. It is
# enough to find where the error is largest.
_COARSE_DENSITY = 0.25
# If the weighted residual at the chosen shift is under this fraction of the scaled error, φ is not
# well described by an integral of shifted solves such as Kato's. The next right-hand side is then
# taken from the error itself, unless the shift was planned beforehand or belongs to a batch.
_MIN_EXPLAINED_FRACTION = 0.01
# The same is done after this many failed certificates, since the residuals at the shifts are then
# only round-off.
_MAX_FAILED_CERTIFICATES = 3
# With one basis vector, the scaled error is far too pessimistic. So the second solve, and any
# others in its batch, take the allowed residual to be at least `rtol` divided by this factor.
_SECOND_SOLVE_FACTOR = 10
# The tolerances of the first batch are multiplied by this. That costs about one iteration, and
# often saves a last batch that would only correct the first one's errors.
_FIRST_BATCH_RTOL_FACTOR = 0.25
# The fraction of the allowed error that one inexact solve may leave. A smaller one costs
# iterations, and a larger one basis vectors.
_SOLVE_ERROR_FRACTION = 0.25
# A typical value of the spectrum's width log(λ_max / λ_min). A wider spectrum takes more solves,
# and amplifies the error that each leaves, so its solves are made tighter.
_TYPICAL_WIDTH = 14
# They are tighter by this power of the ratio of the width to the typical one. A lower power costs a
# second certificate.
_WIDTH_EXPONENT = 6
# The loosest tolerance of a solve. A looser one saves an iteration, but adds too little to the
# basis.
_MAX_SOLVE_RTOL = 0.1
# The tolerance of the first solve, M⁻¹b, as a fraction of `rtol`. It is small because no later
# solve corrects this one's error.
_MASS_SOLVE_FRACTION = 0.03
# That tolerance is also divided by the ratio of |φ| at the two ends of the spectrum, which for a
# decreasing φ is limited to this. Beyond it, the result consists of low modes, and its norm falls
# no further.
_MAX_CONTRAST = 100


def _error_bounds(
    projection: GalerkinProjection, phi_families: Sequence[SpectralFunction], interval: Interval
) -> Array:
    """Return two rows: each function's bounds on the projection error and on the round-off."""
    parts = [part for phi in phi_families for part in projection.errors(phi, interval)]
    return np.array([(part.reduction, part.rounding) for part in parts]).T


class _WorstError(NamedTuple):
    """The largest estimated error among the monitored functions.

    Attributes:
        scaled_error: That error divided by the allowed error.
        terms: The weights of the residual columns in that error, scaled to a maximum of 1.
        allowed: The allowed error of each monitored function.
    """

    scaled_error: float
    terms: Array
    allowed: Array


class _KrylovStrategy:
    """The `GreedyStrategy` of the rational Krylov method.

    It solves at the shift whose residual contributes most to the error, and no more accurately than
    needed. After `verify`, `ratio` is the largest relative error bound, divided by the target
    functions' `margin`.
    """

    def __init__(self, target_functions: TargetFunctions, rtol: float, batch_size: int) -> None:
        self._targets = target_functions
        # Dividing by 1 + rtol makes the tolerance hold for the exact norm, not only the computed.
        self._rtol = target_functions.margin * rtol / (1 + rtol)
        count = len(target_functions.functions)
        positions = np.linspace(0, count - 1, min(count, _MAX_MONITORED_FUNCTIONS))
        picks = np.unique(positions.round().astype(int))
        self._monitored = [target_functions.functions[index] for index in picks]
        self._monitored_families = families(self._monitored)
        self._shift_selector = ShiftSelector(self._monitored, rtol, batch_size)
        # With `shared_norm`, the largest norm of all the results, once `verify` has computed it.
        self._max_norm = 0.0
        self.ratio = np.inf
        self._certificates = 0

    def _worst_error(self, estimate: GalerkinProjection, interval: Interval) -> _WorstError:
        """Return the largest ‖T d(λ)‖ / allowed, over the monitored φ and coarse samples of λ.

        T is the triangular factor of the residual columns, and d(λ) holds their weights in the
        error of φ (docs/method.md, "Compressing the residuals"). So the numerator is the error if
        all residuals lay in the eigenspace of λ. The denominator is `TARGET_FRACTION` of the
        `allowed_error`. Both are for the load divided by its scale. Once that ratio is at most 1,
        the certificate's formula replaces the numerator.
        """
        lam = interval.samples(_COARSE_DENSITY)
        monitored = self._monitored_families
        norms = np.maximum(np.hstack([estimate.norm(phi) for phi in monitored]), self._max_norm)
        targets = self._rtol * self._targets.reference_norms(norms) / estimate.scale
        terms, roundoff = [], []
        for phi in monitored:
            terms.append(estimate.terms(phi, lam).reshape(-1, estimate.dim + 1, len(lam)))
            roundoff.append(estimate.roundoff_bound(phi, np.abs(terms[-1]).max(axis=2)))
        allowed = TARGET_FRACTION * allowed_error(targets, np.hstack(roundoff))
        table = np.concatenate(terms)  # by function, residual and sample
        with np.errstate(over="ignore"):
            scaled_terms = estimate.residual_factor @ table / allowed[:, None, None]
            scaled_errors = np.linalg.norm(scaled_terms, axis=1)
        function, sample = np.unravel_index(scaled_errors.argmax(), scaled_errors.shape)
        scaled_error = scaled_errors[function, sample]
        worst_terms = table[function, :, sample]
        # Taking one eigenvalue at a time underestimates a little, so near the target use the
        # certificate's formula.
        if scaled_error <= 1:
            reduction, _ = _error_bounds(estimate, monitored, interval)
            scaled_error = (reduction / estimate.scale / allowed).max()
        worst_terms = worst_terms / max(np.abs(worst_terms).max(), TINY)
        return _WorstError(float(scaled_error), worst_terms, allowed)

    def _solve_tolerance(self, score: float, residual: float, dim: int, width: float) -> float:
        """Return the relative tolerance of a solve.

        Args:
            score: The ratio of the residual at the solve's shift to the residual that is allowed.
            residual: The norm of that residual.
            dim: The number of basis vectors.
            width: log(λ_max / λ_min).
        """
        # A basis of the load alone underestimates the result's norm by far, unless the load has
        # only high frequencies.
        if dim == 1:
            score = min(score, _SECOND_SOLVE_FACTOR * residual / self._rtol)
        fraction = _SOLVE_ERROR_FRACTION / max(width / _TYPICAL_WIDTH, 1.0) ** _WIDTH_EXPONENT
        return min(fraction / max(score, TINY), _MAX_SOLVE_RTOL)

    def plan(self, estimate: GalerkinProjection, interval: Interval) -> GreedyStep:
        scaled_error, error_terms, allowed = self._worst_error(estimate, interval)
        choice, *others = self._shift_selector.choose(
            estimate, interval, scaled_error, self._monitored, allowed
        )

        def step(choice: ShiftChoice, score: float) -> GreedyStep:
            rtol = self._solve_tolerance(score, choice.residual, estimate.dim, interval.width)
            if others and estimate.dim == 1:
                rtol *= _FIRST_BATCH_RTOL_FACTOR
            return GreedyStep(scaled_error, 1.0, float(choice.shift), rtol)

        # If no shift's residual accounts for the error, as for an oscillating φ, the right-hand
        # side is the combination of residuals that makes up the error.
        is_unexplained = (
            choice.score < _MIN_EXPLAINED_FRACTION * scaled_error
            or self._certificates >= _MAX_FAILED_CERTIFICATES
        )
        if is_unexplained and not (others or choice.is_planned):
            return replace(step(choice, scaled_error), terms=error_terms)
        first = step(choice, choice.score)
        return replace(first, others=[step(other, other.score) for other in others])

    def verify(self, projection: GalerkinProjection, interval: Interval) -> float:
        """Return the largest scaled error of all target functions, and set `ratio`.

        The function with that error is monitored in all later steps.
        """
        self._certificates += 1
        functions = self._targets.functions
        phi_families = self._targets.families
        result_norms = np.hstack([projection.norm(phi) for phi in phi_families])
        norms = self._targets.reference_norms(result_norms)
        self._max_norm = float(norms[0]) if self._targets.shared_norm else 0.0
        reduction, roundoff = _error_bounds(projection, phi_families, interval)
        with np.errstate(over="ignore"):
            scaled_error = reduction / allowed_error(self._rtol * norms, roundoff, is_final=True)
            self.ratio = float(((reduction + roundoff) / norms).max()) / self._targets.margin
        if functions[scaled_error.argmax()] not in self._monitored:
            self._monitored.append(functions[scaled_error.argmax()])
            self._monitored_families = families(self._monitored)
        return float(scaled_error.max())


def _mass_tolerance(target_functions: TargetFunctions, interval: Interval, rtol: float) -> float:
    """Return the tolerance of the first solve, M⁻¹b.

    The error of that solve may be multiplied by the largest |φ|, and the result only by the
    smallest. Both are taken from the two ends of the spectrum's enclosure.
    """
    ends = np.array([interval.lower, interval.upper])
    at_ends = np.vstack([np.abs(phi(ends)) for phi in target_functions.families])
    at_lower, at_upper = at_ends.T + TINY
    smaller, larger = np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)
    min_factors = np.where(at_lower < at_upper, 0, 1 / _MAX_CONTRAST)
    factors = np.maximum(smaller / larger, min_factors)
    return float(_MASS_SOLVE_FRACTION * rtol * factors.min())


def build_krylov(
    A_h: DiscreteOperator,
    load: ScaledLoad,
    target_functions: TargetFunctions,
    rtol: float,
    *,
    limits: GreedyLimits,
) -> ReducedBasis:
    """Return a rational Krylov basis for the target functions and `rtol`. Collective.

    Round-off or `limits` may keep it from meeting `rtol`, which its `ratio` then shows.
    """
    basis = IncrementalBasis(A_h, load)
    tolerance = A_h.comm.on_root(_mass_tolerance, target_functions, A_h.interval(), rtol)
    basis.extend(A_h.solver.solve(0.0, 1.0, load.vector, tolerance))
    batch_size = A_h.solver.lane_count if lanes_are_worthwhile(A_h.pencil) else 1
    strategy = _KrylovStrategy(target_functions, rtol, batch_size)
    projection, solves = run_greedy("krylov", A_h, basis, strategy, limits)
    return ReducedBasis(projection, [basis.rows], 1 + solves, A_h.comm.mpi.bcast(strategy.ratio))


# The method with its default settings.
KRYLOV: BasisBuilder = partial(build_krylov, limits=GreedyLimits())
