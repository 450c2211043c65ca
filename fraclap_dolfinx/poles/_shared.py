"""One set of poles and solvers for a whole family of functions. It gives estimates, not bounds.

Poles that are evenly spaced in log λ fit any function that is smooth in log λ and levels off beyond
the spectrum. So a new step size, order or length changes only the weights, by least squares.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property

import numpy as np
from scipy import linalg

from .._arrays import EPS, Array
from ..algebra import _policy as policy
from ..algebra._communicators import free_dropped
from ..algebra._problem import Problem
from ..algebra._sums import ShiftSolver, TruthSolves, in_pencil, rounds
from ..scalar._interval import Interval
from ..scalar._rational import Rational
from ._factors import Factors, first_that_fits, plans
from ._recycling import Memory, Recycling

_BEYOND = 3.0  # the poles reach past both ends of the spectrum by this factor
_MOST_PER_E = 8  # poles for each factor e: more are dependent to round-off
_SAMPLING = 2.0  # the density that gives each pole two samples or more
# A solve's round-off over ε times its condition number, which is the worst case. Large weights
# cancel and amplify it, so it counts in the fit's error.
_ROUNDING = 0.1

Family = Callable[[Array], tuple[Array, Array | float]]  # of λ: functions by rows, and their sizes


def _columns(shifts: Array, lam: Array) -> Array:
    """Return each pole's function, of size 1, by columns."""
    return (lam[0] + shifts) / (lam[:, None] + shifts)


def _noise(shifts: Array, lam: Array) -> Array:
    """Return the relative round-off of each pole's solve."""
    return EPS * (1 + _ROUNDING * (lam[-1] + shifts) / (lam[0] + shifts))


def _fit(shifts: Array, lam: Array, values: Array, sizes: Array | float) -> tuple[Array, float]:
    """Return weights for each row of values, and the largest error beside `sizes`."""
    if np.ndim(sizes) == 2:
        rows = zip(values[:, None], np.asarray(sizes), strict=True)
        weights, errors = zip(*(_fit(shifts, lam, *row) for row in rows), strict=True)
        return np.vstack(weights), max(errors)
    weighted = _columns(shifts, lam) / np.reshape(sizes, (-1, 1))
    scale = np.abs(weighted).max(axis=0)
    system = np.vstack([weighted / scale, np.diag(_noise(shifts, lam))])
    targets = np.vstack([(values / sizes).T, np.zeros((len(shifts), len(values)))])
    solution = linalg.lstsq(system, targets, lapack_driver="gelsy", cond=1e-17)[0]
    return solution.T / scale, float(np.abs(system @ solution - targets).max())


def _fewest_shifts(interval: Interval, family: Family, tolerance: float) -> tuple[Array, float]:
    """Return the fewest shifts that fit a family to the tolerance, or the best, and the error."""
    lam, ends = interval.samples(_SAMPLING), (interval.lower / _BEYOND, interval.upper * _BEYOND)
    (values, sizes), best = family(lam), (np.zeros(0), np.inf)
    width = np.log(ends[1] / ends[0])
    count = max(int(width / 2), 2)
    while best[1] > tolerance and count <= _MOST_PER_E * width:
        shifts = np.geomspace(*ends, count)
        best = min(best, (shifts, _fit(shifts, lam, values, sizes)[1]), key=lambda fit: fit[1])
        count += 1 + count // 16
    return best


class SharedPoles:
    """The poles of a family, with a solver for each. Every method but `weights` is collective.

    Attributes:
        lam: The eigenvalues at which a function's values must be given.
        error: The largest error of the family's fits, beside their sizes.
    """

    def __init__(
        self, problem: Problem, family: Family, tolerance: float, *, for_blocks: bool = False
    ) -> None:
        """Fit the poles. Their factors are made at the first solve."""
        enclosure = problem.interval()
        interval = Interval(enclosure.lower, max(enclosure.upper, 2 * enclosure.lower))
        self._problem, self._for_blocks = problem, for_blocks
        self.lam = interval.samples(_SAMPLING)
        shifts, self.error = problem.team.on_root(_fewest_shifts, interval, family, tolerance)
        self._plain_shifts = shifts
        solves = in_pencil(problem.pencil, Rational.of(1.0, shifts, interval.lower + shifts))
        self._shifts, self._factors_of_poles = solves.shifts, solves.weights
        self._memories: dict[int, Memory] = {}

    def on(self, problem: Problem) -> "SharedPoles":
        """Return the same poles for a part of the problem, in the same units."""
        part = copy(self)
        vars(part).pop("_factors", None)
        part._problem, part._memories = problem, {}
        return part

    @cached_property
    def _factors(self) -> Factors | None:
        problem = self._problem
        # Blocks come by the hundred, which pays for any factors that fit.
        is_many = self._for_blocks and policy.is_default(problem.options)
        if problem.rank and (is_many or policy.factors_pay(problem.pencil, problem.options)):
            free_dropped(problem.team)
            if plan := first_that_fits(
                problem, plans(problem, len(self), for_blocks=self._for_blocks)
            ):
                return Factors(problem, self._shifts, plan)
        return None

    @property
    def solver(self) -> ShiftSolver:
        """What solves with the poles. With factors, this rank may have only some of them."""
        return self._factors or TruthSolves(self._problem)

    def __len__(self) -> int:
        return len(self._shifts)

    def weights(self, values: Array, sizes: Array | float = 1.0) -> Array:
        """Return the poles' weights for functions that are given by rows on `lam`."""
        return _fit(self._plain_shifts, self.lam, values, sizes)[0]

    def gather(self, rows: Array) -> Array:
        """Return distributed rows as `solver` takes them."""
        return rows if self._factors is None else self._factors.gather(rows)

    def each(self, loads: Array) -> Iterator[tuple[int, Array]]:
        """Yield this rank's poles, with each one's function of some gathered loads."""
        solver = self.solver
        solver.kernel.remove_from_load(loads)
        for k, shift in enumerate(self._shifts):
            if solver.has(shift):
                yield k, self._factors_of_poles[k] * solver.solve(shift, loads, 0.0)

    def combine(
        self, weights: Array, loads: Array, allowed: float, turn: int | None = None
    ) -> Array:
        """Return Σⱼ φⱼ(A) M⁻¹ loadⱼ by one solve for each pole, outside the kernel.

        The loads have no part in the kernel. Iterative solves add an error of about `allowed`. They
        start from their solutions for the last few calls with the same `turn`, if there is one.
        """
        problem, solver = self._problem, self.solver
        if not problem.rank:
            return np.zeros(loads.shape[1])
        if self._factors is None:
            if turn is not None and turn not in self._memories:
                self._memories[turn] = Memory(problem, len(self))
            solver = Recycling(problem, False, None if turn is None else self._memories[turn])
        loads = self.gather(loads)
        total = np.zeros((1, loads.shape[1]))
        mixes, targets = (
            (weights * self._factors_of_poles).T,
            allowed / len(self) * self._factors_of_poles,
        )
        for together in rounds(self._shifts, solver.width).values():
            shifts = self._shifts[together]
            if solver.has(shifts[0]):
                rows = mixes[together] @ loads
                solver.start(shifts, list(rows), targets[together])
                for shift, rhs, target in zip(shifts, rows, targets[together], strict=True):
                    total += solver.solve(shift, rhs[None], target)
        (x,) = total if self._factors is None else self._factors.collect(total, 1)
        return problem.kernel.remove(x)

    def destroy(self) -> None:
        """Free the factors."""
        if factors := vars(self).pop("_factors", None):
            factors.destroy()
