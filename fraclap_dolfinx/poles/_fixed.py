"""φ(A) as a fixed recipe of shifted solves: linear, symmetric, and prepared once for many loads.

With r for the rational function and u for the computed sum, the error is at most

    ‖(φ − r)(A) f‖ + Σ gainₖ (‖residualₖ‖ + its round-off) + sup |φ| · (the load's round-off).

The first term comes from the fit's relative bound and ‖u‖. A kernel adds its leak.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, length
from .._margins import SAMPLE_MARGIN
from ..algebra import _policy as policy
from ..algebra._communicators import free_dropped
from ..algebra._load import ScaledLoad
from ..algebra._problem import Problem
from ..algebra._sums import Sum, in_pencil, shifted_sum
from ..offline._verdict import Verdict
from ..online._expansion import check_range
from ..online._parts import ErrorParts
from ..scalar._functions import SpectralFunction
from ._approximation import FIT_ROUNDING, approximate
from ._factors import Factors, Plan, first_that_fits, plans
from ._recycling import Memory, Recycling

# The fit's share of `rtol`. More saves poles, but leaves less for round-off and for iterations.
_WITH_FACTORS, _WITHOUT_FACTORS, _LEAST_SHARE = 0.9, 0.6, 0.1
_FOR_SOLVES = 0.8  # of what the fit leaves
_LOOSEST_FIT = 0.1  # beyond this, an approximation of a positive φ need not be positive
_OUT_OF_REACH = 1e-9  # a fit that misses both this and its tolerance is no matter of round-off
# Without factors the map is linear to about the first of these, however loose `rtol`. CG, MINRES
# and kriging amplify what is not linear, and get the second.
_NEARLY_LINEAR, _LINEAR = 1e-6, 1e-11
_BLOCK = 32  # loads in one solve: larger blocks are no faster, and take more memory
_FEWEST_IN_BLOCK = 4  # fewer loads than this go one by one, if their factors are there


class Applied(NamedTuple):
    """One load's result, as a vector to be multiplied by `scale`, with its norm and its bound."""

    vector: Array
    scale: float
    norm: float
    parts: ErrorParts
    verdict: Verdict


class FixedPoles:
    """An approximation of φ(A), with the solvers for its poles. Every method is collective."""

    def __init__(
        self, problem: Problem, phi: SpectralFunction, rtol: float, factorise: bool | None = None
    ) -> None:
        free_dropped(problem.team)
        self.problem, self._pencil, self._team = problem, problem.pencil, problem.team
        self.phi, self.rtol = phi, rtol
        self.at_zero = phi.at_zero if problem.kernel.dim else 0.0
        self._interval = interval = problem.interval(phi.sharpness)
        self._lam = interval.samples(phi.shape_density)
        with self._team.together():
            check_range(phi, interval, 1.0)
            self._values = phi(self._lam)
        prefers_factors = (
            policy.factors_pay(problem.pencil, problem.options) if factorise is None else factorise
        )
        share = _WITH_FACTORS if prefers_factors else _WITHOUT_FACTORS
        share = max(share - FIT_ROUNDING * interval.upper / interval.lower / rtol, _LEAST_SHARE)
        self._solves_share = _FOR_SOLVES * (1 - share)
        self._fit = fit = self._team.on_root(
            approximate, phi, interval, share * min(rtol, _LOOSEST_FIT)
        )
        if not fit.absolute <= max(rtol, _OUT_OF_REACH) * fit.largest:
            raise ValueError(
                f"phi cannot be approximated to rtol={rtol:g} with real poles on "
                f"[{interval.lower:.6g}, {interval.upper:.6g}], only to "
                f"{fit.absolute / fit.largest:.1e} of its size: loosen rtol, or use apply"
            )
        self._solves = in_pencil(self._pencil, fit.rational)
        self._shifts = list(dict.fromkeys(self._solves.shifts))
        self.num_solves = len(self._solves)
        self._is_chain = (
            len({link.source for link in self._solves.links.values()}) > self.num_solves / 2
        )
        self._factors: dict[bool, Factors] = {}
        self._memory: Memory | None = None
        self._last_norm = 0.0
        self._plan = (
            self._choose_plan(bool(factorise)) if problem.rank and prefers_factors else None
        )

    def _choose_plan(self, is_demanded: bool) -> Plan | None:
        choices = plans(self.problem, len(self._shifts))
        plan = first_that_fits(self.problem, choices)
        if plan is None and is_demanded:
            if not choices:
                raise ValueError(
                    "MPI has no communicators left for these factors: close() some other "
                    "OperatorFunctions, or pass factorise=False"
                )
            plan = min(choices, key=lambda choice: choice.doubles)
            way_round = "pass factorise=False, or use more machines"
            self._team.check_memory(plan.doubles, f"{len(self._shifts)} factors", way_round)
        return plan

    @property
    def is_factorised(self) -> bool:
        """Whether each pole has a factor."""
        return self._plan is not None

    def factors(self, for_blocks: bool) -> Factors:
        """Return the factors that suit single loads or blocks, or the others if memory is short."""
        if for_blocks not in self._factors:
            other = self._factors.get(not for_blocks)
            plan = self._plan
            if for_blocks or other:
                choices = plans(
                    self.problem,
                    len(self._shifts),
                    for_blocks=for_blocks,
                    most_groups=_BLOCK if for_blocks else 1,
                    is_chain=self._is_chain,
                )
                # Beside factors that are dealt out, distributed ones would gain nothing.
                plan = first_that_fits(self.problem, [p for p in choices if p.groups or not other])
            if other and (plan is None or plan == other.plan):
                self._factors[for_blocks] = other
            else:
                plan = plan or self._plan
                assert plan is not None
                self._factors[for_blocks] = Factors(self.problem, self._shifts, plan)
        return self._factors[for_blocks]

    def _norms(self, rows: Array) -> Array:
        return np.sqrt(self._team.sum([x @ self._pencil.mass(x) for x in rows]))

    def _guess_norm(self, load: ScaledLoad) -> float:
        """Return about the least norm of the sum, from one rough solve at the lowest eigenvalue."""
        a, b, _ = self._pencil.units.mix(1.0, self._interval.lower)
        theta, overlap = self.problem.rayleigh(
            self.problem.solver.solve(a, b, load.vector, 0.1), load
        )
        return float(abs(self._fit.rational(np.array([theta]))[0]) * overlap)

    def _iterate(self, load: ScaledLoad, is_linear: bool, remembers: bool) -> Sum:
        """Solve iteratively. The tolerances need the result's norm, which is guessed first."""
        share = self._solves_share * min(self.rtol, _LINEAR if is_linear else _NEARLY_LINEAR)
        norm = (
            _FOR_SOLVES * self._last_norm
            if remembers and self._last_norm
            else self._guess_norm(load)
        )
        if remembers and self._memory is None:
            self._memory = Memory(self.problem, self.num_solves)
        solver = Recycling(self.problem, self._is_chain, self._memory if remembers else None)
        gains = self._fit.gains
        for _ in range(2):
            allowed = share * norm
            solver.restart()
            targets = allowed / self.num_solves / np.maximum(gains, TINY)
            result = shifted_sum(solver, self._solves, gains, load.vector[None], targets)
            (norm,), (solves,) = self._norms(result.rows), result.solves
            if solves <= max(share * norm, result.rounding[0]) or solves > allowed:
                break
        self._last_norm = norm if remembers else self._last_norm
        return result

    def apply(
        self,
        loads: Sequence[ScaledLoad],
        *,
        on_kernel: float | None = None,
        is_linear: bool = False,
        remembers: bool = False,
    ) -> list[Applied]:
        """Return φ(A) of one load, or of a block from `blocks`.

        Args:
            loads: The loads.
            on_kernel: What stands for φ(0).
            is_linear: Whether iterative solves must be accurate enough for a Krylov method.
            remembers: Whether they start from the last few such loads' solutions.
        """
        rows = np.array([load.vector for load in loads])
        if not self.problem.rank or all(load.is_zero for load in loads):
            result = Sum(0 * rows, *np.zeros((2, len(loads))))
        elif self.is_factorised:
            result = self.factors(len(loads) > 1).sum(self._solves, self._fit.gains, rows)
        else:
            result = self._iterate(loads[0], is_linear, remembers)
        on_kernel = self.at_zero or 0.0 if on_kernel is None else on_kernel
        each = zip(
            loads,
            result.rows,
            self._norms(result.rows),
            result.solves,
            result.rounding,
            strict=True,
        )
        return [self._bounded(on_kernel, *one) for one in each]

    def _leak(self, on_kernel: float, load: ScaledLoad, result: float) -> float:
        """Bound the error from the kernel's defect, given a bound on the norm of the exact result.

        The defect mixes each mode with the kernel by defect / λ, which changes the result by
        (φ − φ(0)) / λ times that. On the load outside the kernel, φ / λ gives at most the result
        over the lowest eigenvalue.
        """
        if not self.problem.kernel.dim or not self.problem.rank:
            return 0.0
        slope = SAMPLE_MARGIN * float((np.abs(self._values - on_kernel) / self._lam).max())
        by_result = (result + abs(on_kernel) * load.size) / self._interval.lower
        leaking = min(slope * load.size, by_result) + slope * length(load.kernel)
        return self.problem.kernel_defect * leaking

    def _bounded(
        self,
        on_kernel: float,
        load: ScaledLoad,
        x: Array,
        norm: float,
        solves: float,
        rounding: float,
    ) -> Applied:
        """Return the result of a sum x of solves, whose norm and two errors are given."""
        fit, in_kernel = self._fit, length(load.kernel)
        norm, solves, rounding = fit.size * norm, fit.size * solves, fit.size * rounding
        if self.problem.rank:
            rounding += fit.largest * load.noise + self.phi.unseen
        approximation = fit.largest * load.size
        if norm:
            approximation = fit.error(load.size, norm + solves + rounding)
        rounding += self._leak(on_kernel, load, norm + solves + rounding + approximation)
        rounding += abs(on_kernel) * load.kernel_noise
        parts = ErrorParts(
            quadrature=float(load.scale * approximation),
            solves=float(load.scale * solves),
            rounding=float(load.scale * rounding),
        )
        x *= fit.size
        if on_kernel and in_kernel:
            x += on_kernel * load.kernel @ self.problem.kernel.rows
        norm = float(load.scale * np.hypot(norm, on_kernel * in_kernel))
        return Applied(x, load.scale, norm, parts, Verdict.of(parts, norm, load.scale))

    def removed_share(self, load: ScaledLoad) -> float:
        """Return the share of a load that is dropped, because φ is not finite on the kernel."""
        return 0.0 if self.at_zero is not None else self.problem.kernel_share(load)

    @property
    def definite_at_zero(self) -> float:
        """φ(0), or where that would make the map singular, φ at the lower end of the spectrum."""
        return self.at_zero or float(self._values[0])

    def blocks(self, count: int) -> list[range]:
        """Split a number of loads into the blocks that `apply` takes."""
        is_few = count < _FEWEST_IN_BLOCK and True not in self._factors
        number = -(-count // _BLOCK) if self.is_factorised and not is_few else count
        ends = np.linspace(0, count, number + 1).round().astype(int).tolist()
        return [range(*pair) for pair in zip(ends, ends[1:], strict=False)]

    def destroy(self) -> None:
        """Free the factors."""
        for factors in self._factors.values():
            factors.destroy()
        self._factors.clear()
