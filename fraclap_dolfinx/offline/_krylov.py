"""The default method: one rational Krylov basis, with shifts chosen for the functions at hand."""

import numpy as np

from .._checks import TINY, Array
from ..online._projection import Projection
from ..scalar._functions import SpectralFunction
from ..scalar._interval import Interval
from ..truth._truth import Load, Truth
from ._basis import Basis
from ._goal import Goal, Piece
from ._greedy import Limits, Step, allowance, grow

import os

_WATCHED = 9  # functions that steer the loop; the others are checked when it would stop
_SOLVE_SHARE = float(
    os.environ.get("SH", 0.3)
)  # of the allowed error, for what one inexact solve leaves behind
_GOLDEN = (np.sqrt(5) - 1) / 2


def _influence(phi: SpectralFunction, shifts: Array, interval: Interval) -> Array:
    """Return how strongly the resolvent's residual at each shift bears on φ: about |t φ'(t)|.

    Where φ is flat it still needs some accuracy nearby, so the result falls no faster than t^±2.
    """
    lam = np.clip(shifts, interval.lower, interval.upper)
    level, distance = np.log(np.abs(phi.slope(lam)) + TINY), 2 * np.log(lam)
    from_below = np.maximum.accumulate(level + distance) - distance
    from_above = np.maximum.accumulate((level - distance)[::-1])[::-1] + distance
    return np.asarray(np.exp(np.maximum(from_below, from_above)))


class _KrylovStrategy:
    """Solves where the resolvent's residual matters most, no more accurately than needed."""

    def __init__(self, goal: Goal, rtol: float) -> None:
        self._goal, self._rtol = goal, goal.margin * rtol / (1 + rtol)
        count = len(goal.functions)
        picks = np.unique(np.linspace(0, count - 1, min(count, _WATCHED)).round().astype(int))
        self._watched = [goal.functions[index] for index in picks]
        self._largest = 0.0  # of all the results' norms, once `verify` has seen them
        self.ratio = np.inf

    def plan(self, estimate: Projection, interval: Interval) -> Step:
        scale, coarse = estimate.scale, interval.samples(0.25)
        norms = [max(estimate.norm(phi), self._largest) for phi in self._watched]
        targets = 0.9 * self._rtol * self._goal.references(norms) / scale
        # The grid moves at each step, so that no shift comes twice.
        offset = estimate.dim * _GOLDEN % 1
        steps = np.arange(offset - 12, 4 * interval.width + 4) / 4
        shifts = np.r_[0.0, interval.lower * np.exp(steps)]

        weights, allowances, worst = np.zeros_like(shifts), [], (0.0, np.zeros(0))
        for phi, target in zip(self._watched, targets, strict=True):
            terms = estimate.terms(phi, coarse)
            allowed = float(allowance(target, estimate.rounding(phi, terms)))
            with np.errstate(over="ignore"):
                sizes = np.linalg.norm(estimate.triangle @ terms / allowed, axis=0)
                weights = np.maximum(weights, _influence(phi, shifts, interval) / allowed)
            if sizes.max() >= worst[0]:
                worst = sizes.max(), terms[:, sizes.argmax()]
            allowances.append(allowed)
        excess, error_terms = worst
        if excess <= 1:  # the cheap estimate is a little low, so ask the certificate's formula
            errors = [estimate.error(phi, interval).reduction / scale for phi in self._watched]
            excess = max(np.divide(errors, allowances))

        ones = np.ones_like(shifts)
        scores = np.minimum(weights, 1e200) * estimate.residuals(ones, shifts)[0]
        best = [scores.argmax()]
        terms, score = estimate.resolvent_terms(ones[best], shifts[best])[:, 0], scores.max()
        is_resolvent = bool(score >= 0.01 * excess)
        if not is_resolvent:
            # No resolvent explains the error, as for an oscillating φ: follow the error itself.
            terms, score = error_terms / max(np.abs(error_terms).max(), TINY), excess
        rtol = min(_SOLVE_SHARE / max(score, TINY), float(os.environ.get("CAP", 0.1)))
        return Step(float(excess), 1.0, float(shifts[best[0]]), terms, rtol, is_resolvent)

    def verify(self, projection: Projection, interval: Interval) -> float:
        functions = self._goal.functions
        norms = self._goal.references([projection.norm(phi) for phi in functions])
        self._largest = float(norms[0]) if self._goal.shared_norm else 0.0
        parts = [projection.error(phi, interval) for phi in functions]
        reduction, rounding = np.array([(part.reduction, part.rounding) for part in parts]).T
        with np.errstate(over="ignore"):
            excess = reduction / allowance(self._rtol * norms, rounding)
            self.ratio = float(((reduction + rounding) / norms).max()) / self._goal.margin
        if functions[excess.argmax()] not in self._watched:
            self._watched.append(functions[excess.argmax()])
        return float(excess.max())


def build_krylov(truth: Truth, load: Load, goal: Goal, rtol: float, *, limits: Limits) -> Piece:
    """Return a basis on which every function of the goal meets `rtol`. Collective."""
    interval = truth.interval()
    # What the first solve leaves in the load is amplified where φ is largest.
    ends = np.abs(goal.functions[-1](np.array([interval.lower, interval.upper]))) + TINY
    contrast = ends[0] / ends[1] if ends[0] < ends[1] else max(ends[1] / ends[0], 1e-2)
    basis = Basis(truth, load)
    basis.extend(truth.solver.solve(0.0, 1.0, load.vector, 0.03 * rtol * contrast))
    strategy = _KrylovStrategy(goal, rtol)
    projection, solves = grow("krylov", truth, basis, strategy, limits)
    return Piece(projection, [basis.rows], 1 + solves, truth.team.comm.bcast(strategy.ratio))
