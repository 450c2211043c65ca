"""The default method: one rational Krylov basis, with shifts chosen for the functions at hand."""

import numpy as np

from .._arrays import TINY, Array
from ..discrete._truth import Load, Truth
from ..online._gauss import MINUS, side_weight, sine
from ..online._projection import Projection
from ..scalar._functions import Power, SpectralFunction
from ..scalar._interval import Interval
from ..scalar._zolotarev import zolotarev_count, zolotarev_shifts
from ._basis import Basis
from ._goal import Goal, Piece
from ._greedy import Limits, Step, allowance, grow

_WATCHED = 9  # functions that steer the loop; the others are checked when it would stop
_GOLDEN = (np.sqrt(5) - 1) / 2


def _kato_order(phi: SpectralFunction) -> float | None:
    """Return s if φ is λ^-s with 0 ≤ s ≤ 1, to which Kato's formula applies."""
    return phi.s if type(phi) is Power and 0 <= phi.s <= 1 else None


def _influence(phi: SpectralFunction, shifts: Array, interval: Interval) -> Array:
    """Return how strongly the resolvent's residual bears on φ, at ascending shifts from 0.

    For λ^-s that is Kato's integrand, with the first shift standing for all below the second. For
    other functions it is about |t φ'(t)|, but falls no faster than t^±2 where φ is flat.
    """
    s, lower = _kato_order(phi), interval.lower
    if s is not None:
        density = sine(s) * (shifts / lower) ** (1 - s) / (1 + shifts / lower)
        density[0] = 0.5 * side_weight(MINUS, s) * (shifts[1] / lower) ** (1 - s)
        return 2 * density * lower**-s
    lam = np.clip(shifts, lower, interval.upper)
    level, distance = np.log(np.abs(phi.slope(lam)) + TINY), 2 * np.log(lam)
    from_below = np.maximum.accumulate(level + distance) - distance
    from_above = np.maximum.accumulate((level - distance)[::-1])[::-1] + distance
    return np.exp(np.maximum(from_below, from_above))


class _KrylovStrategy:
    """Solves where the resolvent's residual matters most, no more accurately than needed.

    For orders up to 1 the first solve is at shift 0, and shows how far there is to go. The greedy
    then picks among as many Zolotarev shifts as that should take: as a set they cancel much of the
    error, which saves about a fifth of the vectors. After them, and for other functions, it picks
    from a fine grid.
    """

    def __init__(self, goal: Goal, rtol: float) -> None:
        self._goal, self._rtol = goal, goal.margin * rtol / (1 + rtol)
        count = len(goal.functions)
        picks = np.unique(np.linspace(0, count - 1, min(count, _WATCHED)).round().astype(int))
        self._watched = [goal.functions[index] for index in picks]
        self._needs_plan = all(_kato_order(phi) is not None for phi in self._watched)
        self._planned = np.array([0.0] if self._needs_plan else [])
        self._largest = 0.0  # of all the results' norms, once `verify` has seen them
        self.ratio = np.inf

    def _excess(self, estimate: Projection, interval: Interval) -> tuple[float, Array, Array]:
        """Return the worst error over its allowance, its residual's factors, and all allowances."""
        scale, coarse = estimate.scale, interval.samples(0.25)
        norms = [max(estimate.norm(phi), self._largest) for phi in self._watched]
        targets = self._rtol * self._goal.references(norms) / scale
        allowed, excess, worst = np.zeros(len(norms)), 0.0, np.zeros(0)
        for index, phi in enumerate(self._watched):
            terms = estimate.terms(phi, coarse)
            allowed[index] = 0.9 * allowance(targets[index], estimate.rounding(phi, terms))
            with np.errstate(over="ignore"):
                sizes = np.linalg.norm(estimate.triangle @ terms / allowed[index], axis=0)
            if not sizes.max() < excess:
                excess, worst = sizes.max(), terms[:, sizes.argmax()]
        if excess <= 1:  # that estimate is a little low, so ask the certificate's formula
            errors = [estimate.error(phi, interval).reduction / scale for phi in self._watched]
            excess = (errors / allowed).max()
        return float(excess), worst / max(np.abs(worst).max(), TINY), allowed

    def plan(self, estimate: Projection, interval: Interval) -> Step:
        excess, error_terms, allowed = self._excess(estimate, interval)
        if self._needs_plan and estimate.dim > 1:
            # The enclosure is wider than the spectrum by about these factors.
            likely = Interval(1.2 * interval.lower, max(interval.upper / 2, 2 * interval.lower))
            count = 1 + int(np.ceil(zolotarev_count(likely, min(excess, 1e16))))
            self._planned, self._needs_plan = zolotarev_shifts(likely, count)[1:], False
        # The grid moves at each step, so that no shift comes twice.
        steps = np.arange(estimate.dim * _GOLDEN % 1 - 12, 4 * interval.width + 4) / 4
        grid = np.r_[0.0, interval.lower * np.exp(steps)]
        with np.errstate(over="ignore"):
            weights = [_influence(phi, grid, interval) for phi in self._watched] / allowed[:, None]
        weights = np.minimum(weights.max(axis=0), 1e200)

        is_planned = len(self._planned) > 0
        shifts = self._planned if is_planned else grid
        residuals = estimate.residuals(np.ones_like(shifts), shifts)[0]
        scores = np.interp(shifts, grid, weights) * residuals
        best = scores.argmax()
        terms, score = None, scores[best]
        if is_planned:
            self._planned = np.delete(shifts, best)
        elif score < 0.01 * excess:
            # No resolvent explains the error, as for an oscillating φ: follow the error itself.
            terms, score = error_terms, excess
        if estimate.dim == 1:
            # The load alone underrates the result's norm by far, unless it is all rough.
            score = min(score, 10 * residuals[best] / self._rtol)
        # What each inexact solve leaves behind adds up, the more so over a wide spectrum.
        share = 0.2 / max(interval.width / 14, 1.0) ** 3
        rtol = min(share / max(score, TINY), 0.1)
        return Step(excess, 1.0, float(shifts[best]), rtol, terms)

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
